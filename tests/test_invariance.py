"""One outbreak gives one answer, however it is written down and in whatever order."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from support import GAMMA, NESTED_RATES, TYPES, mixed_population, nested_people

import epimix as em

PERIODS = {"latent": em.Gamma(mean=2, sd=1), "infectious": 3}
SLOW = em.Rates(0.1, {"school": 0.4, "workplace": 0.2}, 0.2)
HEADINGS = {
    "id": ["id", "Person ID", "SUBJECT"],
    "household": ["household", "HH no", "Family code"],
    "onset": ["onset", "Date of onset", "symptom_onset_date"],
    "case": ["case", "Infected", "is ill"],
    "index_case": ["index_case", "Primary case"],
}
YES_NO = [("yes", "no"), ("POS", "NEG"), (1, 0), (True, False), ("Detected", "Not detected"), ("ja", "nein")]
DATES = [None, "%Y-%m-%d", "%d/%m/%Y", "%d %b %Y", "%d.%m.%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%S"]


def to_xls(frame, path):
    page = (book := xlwt.Workbook()).add_sheet("people")
    for i, row in enumerate([frame.columns, *frame.astype(object).to_numpy()]):
        for k, cell in enumerate(row):
            if not pd.isna(cell):
                style = xlwt.easyxf(num_format_str="dd/mm/yy" if isinstance(cell, pd.Timestamp) else "General")
                page.write(i, k, cell, style)
    book.save(path)


def plain(frame):
    """Statistical programs take neither spaces in names nor gaps in text."""
    text = frame.select_dtypes(exclude=["number", "bool", "datetime"]).columns
    return (
        frame.fillna(dict.fromkeys(text, ""))
        .astype(dict.fromkeys(text, object))
        .rename(columns=lambda n: n.replace(" ", "_"))
    )


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "semicolons": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", na_rep="NA", encoding="utf-8-sig"),
    "tabs": lambda frame, path: frame.to_csv(path, sep="\t", index=False, encoding="utf-16"),
    "spaces": lambda frame, path: frame.to_csv(path, sep=" ", na_rep="NA", index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "ods": lambda frame, path: frame.to_excel(path, index=False, engine="odf"),
    "xls": to_xls,
    "dta": lambda frame, path: plain(frame).rename(columns={"case": "Case"}).to_stata(path, write_index=False),
    "sav": lambda frame, path: pyreadstat.write_sav(plain(frame), path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "rds": lambda frame, path: rdata.write_rds(
        path, plain(frame.astype(str).where(frame.notna())).astype("string[python]")
    ),
}


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(0, 10**6))
def test_every_format_and_spelling_gives_one_log_likelihood(tmp_path_factory, seed, style):
    rng, folder = np.random.default_rng(style), tmp_path_factory.mktemp("formats")
    data = em.simulate(mixed_population(), SLOW, **PERIODS, min_cases=8, start="2024-02-20", seed=seed).onsets(1)
    rates, options = em.Rates(0.1, SLOW.lambda_G, 0.2, 0, {"load": 1.5}), {**PERIODS, "susceptibility": "load"}

    def pick(choices):
        return choices[rng.integers(len(choices))]

    for suffix, write in WRITERS.items():
        frame = data.to_frame()
        for name, words in (("case", pick(YES_NO)), ("index_case", pick([*YES_NO[:1], ("Index", "Contact"), (1, 0)]))):
            frame[name] = np.where(frame[name], *words)
        if form := pick(DATES):
            frame = frame.assign(**{name: frame[name].dt.strftime(form) for name in ("onset", "removal")})
        write(
            frame.rename(columns={name: pick(own) for name, own in HEADINGS.items()}), path := folder / f"list.{suffix}"
        )
        found = em.read(path, dates="day-first", decimal="," if suffix == "semicolons" else None)
        assert em.loglik(found, rates, **options) == pytest.approx(em.loglik(data, rates, **options), abs=1e-9), suffix


@given(st.integers(0, 10**6))
def test_rows_columns_and_labels_may_come_in_any_order(seed):
    rng, people = np.random.default_rng(seed), nested_people(seed=seed % 5)
    outbreak = em.simulate(
        em.Population.from_frame(people, groups=TYPES), NESTED_RATES, latent=GAMMA, min_cases=9, seed=seed
    )
    frame = people.assign(id=outbreak.population.ids, onset=outbreak.onset, removal=outbreak.removal)
    shuffled = frame.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
    for name in ("id", "household", "school", "club"):
        labels = shuffled[name].dropna().unique()
        shuffled[name] = shuffled[name].map(
            dict(zip(labels, (f"x{k}" for k in rng.permutation(len(labels))), strict=True))
        )
    names = dict(zip(TYPES, rng.permutation(["a", "b", "c"]), strict=True))  # which changes their sorted order
    renamed = em.Rates(0.3, {names[name]: rate for name, rate in NESTED_RATES.lambda_G.items()}, 0.3)
    one, other = (
        em.read(frame, groups=TYPES),
        em.read(shuffled, groups={names[n]: TYPES[n] for n in rng.permutation(list(TYPES))}),
    )
    assert em.loglik(other, renamed, latent=GAMMA) == pytest.approx(em.loglik(one, NESTED_RATES, latent=GAMMA))
    assert em.r_star(other.population, renamed) == pytest.approx(em.r_star(one.population, NESTED_RATES))


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_coordinates_may_come_in_any_order(fits, seed):
    idata, rng = fits["complete"], np.random.default_rng(seed)
    orders = {dim: rng.permutation(idata.posterior.sizes[dim]) for dim in ["parameter"]}
    turned = idata.isel(group_type=[1, 0], **orders)
    closing = {"close": em.Closure((0, None), group_type="school")}
    for answer in (
        em.attribution,
        em.case_sources,
        em.predictive_check,
        lambda r, draws: em.what_if(r, closing, draws=draws),
    ):
        pd.testing.assert_frame_equal(answer(turned, draws=30), answer(idata, draws=30))
    pd.testing.assert_frame_equal(em.summary(turned).sort_index(), em.summary(idata).sort_index())
