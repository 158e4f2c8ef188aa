"""The checks of a fit's assumptions. docs/calibration.md has how often each is right."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import epimix as em
from epimix.analysis.analysis import Analysis
from epimix.answers.diagnosis.columns import kinds_of_people
from epimix.answers.diagnosis.contacts import Contacts
from epimix.answers.diagnosis.hazards import Records, TimedHazards
from epimix.answers.diagnosis.regression import Regression, Term
from epimix.answers.diagnosis.results import Departure
from epimix.answers.diagnosis.steps import Steps
from epimix.answers.diagnosis.weighing import Null
from epimix.errors import expecting
from epimix.simulation.replicate import as_value

FLU = {"latent": em.Gamma(mean=2, sd=1), "infectious": em.Gamma(mean=3, sd=1.5)}
RATES = em.Rates(0.1, 0.25, 0.15)
PEOPLE = pd.DataFrame({"household": np.arange(1200) // 4, "group": np.arange(1200) % 12})
PEOPLE["guest"] = np.arange(1200) % 5 == 0
PEOPLE["kind"] = np.where(np.arange(1200) % 7 < 3, "a", "b")
TOWN = em.Population.from_frame(PEOPLE)


def outbreak(rates=RATES, **options):
    return em.simulate(TOWN, rates, **FLU | options, index_cases=10, min_cases=150, seed=1).onsets(resolution=1)


def quick_fit(data, **assumptions):
    with expecting():
        return em.fit(data, **assumptions, draws=100, tune=150, chains=1, seed=1)


def test_the_root_is_that_of_a_general_optimiser():
    rng = np.random.default_rng(1)
    routes = rng.gamma(1, size=(400, 2))
    totals = np.array([300.0, 500.0])
    extra = rng.gamma(1, size=400)

    def highest(terms, integrals):
        def loss(coefficients):
            return integrals @ coefficients - np.log((terms @ coefficients).clip(1e-9)).sum()

        return -optimize.minimize(loss, np.full(len(integrals), 0.3), method="Nelder-Mead").fun

    regression = Regression.of(routes, totals)
    for total in (300.0, 400.0):
        gain = highest(np.column_stack([routes, extra]), np.append(totals, total)) - highest(routes, totals)
        # The made-up cases are one in 400, and move the root about that much.
        assert regression.tried(Term(extra, total)) == pytest.approx(np.sqrt(2 * gain), abs=0.15)
        assert regression.tried(-Term(extra, total)) == pytest.approx(-np.sqrt(2 * gain), abs=0.15)
    assert abs(regression.including(Term(extra, 300.0)).tried(Term(extra, 300.0))) < 0.05


@pytest.mark.parametrize("looks", [1, 25])
def test_evidence_is_a_z_score_under_the_null(looks):
    rng = np.random.default_rng(1)
    roots = 0.7 + 1.3 * rng.normal(size=(8000, 1, looks)).max(axis=-1)
    null = Null.of(roots[:4000], [Departure("trend", Term(np.zeros(0), 0.0), looks=looks)])
    share = (null.evidence(roots[4000:], np.ones(1)) > stats.norm.ppf(0.95)).mean()
    assert share == pytest.approx(0.05, abs=4 * np.sqrt(2 * 0.05 * 0.95 / 4000))


def pair_rates(population):
    """By route, the hazard between each two people, for a parameter of 1."""
    household = population.household[:, None] == population.household
    group = population.group[:, None] == population.group
    return [household, group / group.sum(axis=1), np.full(group.shape, 1 / len(group))]


def test_the_hazards_are_sums_over_pairs():
    population = em.Population.from_frame(PEOPLE[:60].assign(group=np.arange(60) % 3))
    data = em.simulate(population, em.Rates(0.2, 0.3, 0.2), **FLU, min_cases=25, seed=1).onsets(resolution=1)
    analysis = Analysis.of(data, {"latent": FLU["latent"]})
    x = np.ones(3)
    steps = Steps(analysis, x)
    records = Records.of(analysis, steps, as_value(data))
    hazards = TimedHazards(Contacts.of(analysis, x), steps, records)

    events = np.zeros((60, steps.count + steps.ages))  # that each source causes in each step, for a rate of 1
    for source, profile in zip(np.flatnonzero(records.is_source), hazards.profile, strict=True):
        events[source, records.event[source] + np.arange(steps.ages)] = profile
    step = np.arange(events.shape[1])
    at_risk = (records.at_risk_from[:, None] <= step) & (step < records.at_risk_to[:, None])
    cases = hazards.cases
    assert set(cases) == set(np.flatnonzero(data.case & ~data.conditioned_on))
    for route, rates in enumerate(pair_rates(population)):
        by_step = rates @ events
        assert hazards.at_cases()[:, route] == pytest.approx(by_step[cases, records.event[cases]])
        assert hazards.by_person()[:, route] == pytest.approx((by_step * at_risk).sum(axis=1))
    infectious_for = (data.removal - data.onset)[records.is_source]
    assert hazards.profile.sum() == pytest.approx(infectious_for.sum(), rel=0.1)


# Each is strong enough to be found for nearly any seed, with the words that its finding must have.
FAULTS = {
    "trend": (lambda: outbreak(trend=em.Trend(step=18, start=0, factors=[1, 0.1])), "to have fallen"),
    "dispersion": (lambda: outbreak(replace(RATES, dispersion=0.15)), "far more people than others"),
    "detection": (lambda: outbreak(em.Rates(0.2, 0.3, 0.2), detection=0.65), "missed"),
    "reporting_delay": (
        lambda: replace(
            outbreak(em.Rates(0.2, 0.4, 0.2), until=16, reporting_delay=em.Gamma(mean=3, sd=2)), reported=None
        ),
        "report",
    ),
    "common_sources": (
        lambda: outbreak(
            replace(RATES, source_dose={"source": 1}), common_sources=em.CommonSource((8, 9), exposed="guest")
        ),
        "guest",
    ),
    "susceptibility": (
        lambda: outbreak(em.Rates(0.2, 0.4, 0.2, susceptibility_ratio={"kind[T.b]": 0.35}), susceptibility="kind"),
        "kind",
    ),
    "latent": (lambda: outbreak(em.Rates(0.3, 0.25, 0.1), latent=em.Gamma(mean=4, sd=1.5)), "later than"),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_the_true_cause_comes_first(cause):
    make, words = FAULTS[cause]
    data = make()
    table = em.check_assumptions(quick_fit(data, **FLU), data=data, draws=40)
    first = table.iloc[0]
    assert (first.name, first["flagged"]) == (cause, True)
    assert words in first["finding"] + first["remedy"]
    assert f"{cause}=" in first["remedy"]


@pytest.fixture(scope="module")
def right():
    data = outbreak()
    return data, quick_fit(data, **FLU)


def test_a_right_model_shows_no_strong_sign(right):
    data, idata = right
    table = em.check_assumptions(idata, data=data, draws=40)
    expected = {"trend", "dispersion", "detection", "common_sources", "latent", "varying", "susceptibility", "mixing"}
    assert set(table.index) == expected
    assert table["evidence"].between(0, 4).all()  # which fails for one seed in 4,000
    assert table.equals(em.check_assumptions(idata, data=data, draws=40))


def test_it_says_what_it_could_not_check(right):
    _, idata = right
    assert "data=" in em.check_assumptions(idata, draws=20).attrs["unchecked"]["mixing"]
    table = em.check_assumptions(quick_fit(em.datasets.load("tecumseh-1977")), draws=20)
    assert {"size_exponent", "dispersion"} == set(table.index)
    assert table.attrs["unchecked"]["trend"] == "final sizes have no times"
    few = em.read(PEOPLE[:40].assign(onset=[0, 3, 4, 8, *[None] * 36]), resolution=1)
    table = em.check_assumptions(quick_fit(few, **FLU))
    assert table.empty
    assert table.attrs["unchecked"]["trend"] == "there are too few cases"


def test_what_the_fit_allows_for_is_not_flagged_again():
    data = FAULTS["trend"][0]()
    table = em.check_assumptions(quick_fit(data, **FLU, trend=em.Trend(step=18, start=0)), draws=40)
    assert "trend" not in table.index
    assert table["evidence"].max() < 4


def test_bad_arguments_are_refused(right):
    _, idata = right
    with pytest.raises(ValueError, match="draws must be at least"):
        em.check_assumptions(idata, draws=3)
    with pytest.raises(ValueError, match="data"):
        em.check_assumptions(idata, data=FAULTS["trend"][0]())


def test_a_column_that_keys_many_groups_is_no_kind_of_person():
    """Each of 20 schools has classes 0, 1 and 2, which makes 60 classes."""
    pupils = pd.DataFrame({"school": np.arange(1200) // 60, "class": np.arange(1200) % 3, "kind": PEOPLE["kind"]})
    pupils["case"] = np.arange(1200) % 11 == 0
    data = em.read(pupils, groups={"class": ["school", "class"], "school": "school"})
    assert [types.column for types in kinds_of_people(data)] == ["kind"]


def test_a_check_that_fails_does_not_cost_the_report(fits, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise ValueError("Something in the checks broke.")

    monkeypatch.setattr("epimix.reporting.findings.diagnose", fail)
    notes = em.report(fits["onsets"], tmp_path / "report.html")
    assert "The assumptions were not checked. Something in the checks broke." in notes
    assert "Something in the checks broke." in (tmp_path / "report.html").read_text(encoding="utf-8")
