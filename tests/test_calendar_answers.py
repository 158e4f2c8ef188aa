"""Every answer, plot and report, on fits with things on the calendar."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from calendar_reference import END, Ward
from support import allow_short_chains, said

import epimix as em
from epimix.analysis.analysis import Analysis
from epimix.answers.statistics import statistics
from epimix.posterior.fit import Fit
from epimix.reporting.findings import Findings
from epimix.simulation.replicate import as_value

pytestmark = allow_short_chains
QUICK = {"draws": 60, "tune": 100, "chains": 1, "seed": 1}
FEW = {"draws": 6}
ROUTES = ["household", "team", "ward", "community", "background", "party", "lunch", "imported"]
TABLES = [em.attribution, em.secondary_cases, em.case_reproduction_number, em.instantaneous_reproduction_number]


def ward_fit(**options):
    """A running outbreak with stays, importation, after(), a trend, a closure, two sources and a background."""
    ward = Ward(3, people=90)
    keywords = ward.keywords | {"latent": em.Gamma(mean=1, sd=0.5), "infectious": 2} | options
    outbreak = em.simulate(ward.population, ward.rates, importation=0.3, until=END, seed=1, **keywords)
    data = outbreak.onsets() if options else outbreak
    return em.fit(data, importation="estimate", **keywords | {"trend": em.Trend(step=4)}, **QUICK)


def every_table(idata):
    scenarios = {"isolate": em.Isolation(delay=0.5)}
    tables = {answer.__name__: answer(idata, **FEW) for answer in [*TABLES, em.generation_time]}
    for answer in (em.case_sources, em.infectors, em.transmission_tree, em.secondary_attack_rate, em.predictive_check):
        tables[answer.__name__] = answer(idata, **FEW)
    return tables | {
        "summary": em.summary(idata),
        "correlations": em.correlations(idata),
        "infection_probability": em.infection_probability(idata).to_frame(),
        "notes": pd.DataFrame({"note": em.notes(idata)}),
        "forecast": em.forecast(idata, 3, scenarios=scenarios, **FEW),
        "what_if": em.what_if(idata, scenarios, until=END, **FEW),
        "counterfactual": em.counterfactual(idata, scenarios, **FEW),
    }


def every_plot(idata, tables):
    """Yield the name of each plot, with its axes."""
    data = Fit.of(idata).analysis.data
    for name in em.plots.__all__:
        plot = getattr(em.plots, name)
        if name in ("transmission_tree", "household_sizes", "secondary_attack_rate"):
            yield name, plot(idata, **FEW)
        elif name in tables and name != "residuals":
            yield name, plot(tables[name])
    yield "epidemic_curve", em.plots.epidemic_curve(data)
    yield "attack_rates", em.plots.attack_rates(data)
    yield "trend", em.plots.trend(idata)
    yield "fits", em.plots.fits({"ward": idata}, rows=["importation"])[0]
    yield "prior_posterior", em.plots.prior_posterior(idata, rows=["source_dose[party]", "trend_sd"])[0]
    if "residuals" in tables:
        yield "residuals", em.plots.residuals(idata)


@pytest.mark.filterwarnings("ignore::epimix.EpimixWarning")  # a small fit of many parameters draws several
@pytest.mark.parametrize("options", [{}, pytest.param({"detection": 0.8}, marks=pytest.mark.slow)], ids=str)
def test_every_answer_and_plot_takes_the_whole_calendar_before_and_after_saving(options, tmp_path):
    idata = ward_fit(**options)
    em.save(idata, tmp_path / "fit.nc")
    loaded = em.load(tmp_path / "fit.nc")
    tables = every_table(idata)
    for name, table in every_table(loaded).items():
        pd.testing.assert_frame_equal(table, tables[name], obj=name)

    assert list(tables["attribution"].index) == list(tables["case_sources"].columns) == ROUTES
    assert tables["attribution"]["mean"].sum() == pytest.approx(1)
    for name in ("secondary_cases", "case_reproduction_number", "instantaneous_reproduction_number"):
        assert list(tables[name].index.unique("route")) == [*ROUTES[:4], "total"]
    assert "people present" in tables["secondary_cases"].attrs["moment"]
    analysis = Fit.of(loaded).analysis
    chances = tables["case_sources"].set_axis(analysis.population.locate(tables["case_sources"].index))
    assert analysis.may_be_imported[chances.index[chances["imported"] > 0]].all()
    assert analysis.assumptions.common_sources[0].exposed[chances.index[chances["party"] > 0]].all()
    assert chances[["imported", "party"]].any().all()

    if not options:
        tables["residuals"] = em.residuals(loaded)
    for name, ax in every_plot(loaded, tables):
        assert ax.has_data(), name
        plt.close(ax.figure)
    predicted = em.posterior_predictive(loaded.sel(draw=slice(2)))
    assert predicted.posterior_predictive["cases_by_group"].shape[-1] == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epimix.EpimixWarning")
def test_the_report_says_what_happened_on_the_calendar(tmp_path):
    em.report(ward_fit(), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    expected = [
        "before arrival",
        "On its own it would infect",
        "The number infected is about",
        "with cake",
        "were already infected",
        "jab plus 2",
    ]
    expected += ["times those at the start", "people present", "last 7 units of time observed"]
    expected += ["How contact rates changed", "if things stayed as they"]
    assert [words for words in expected if words not in page] == []


@pytest.mark.filterwarnings("ignore:The outbreak is taken as over")
def test_a_point_source_is_not_described_as_spread():
    people = em.Population.from_frame(pd.DataFrame({"group": np.arange(120) // 20}))
    keywords = {"latent": em.Gamma(mean=1.3, sd=0.45), "infectious": 2}
    keywords["common_sources"] = em.CommonSource(0, name="lunch")
    data = em.simulate(people, em.Rates(source_dose=0.6), seed=1, **keywords)
    text = said(Findings.of(em.fit(data, **keywords, **QUICK)))
    assert f"'lunch' (time 0) infected about {data.case.sum() - data.index_case.sum()} " in text
    assert "little sign of spread" in text
    assert "led to" not in text
    assert "directly infects" not in text


def test_someone_who_moves_counts_in_each_of_their_groups():
    stays = pd.DataFrame({"id": [0, 0, 0, 1, 2, 3], "start": [0, 2, 4, 0, 0, 0], "end": [2, 4, 9, 9, 9, 9]})
    stays["group"] = ["A", "B", "A", "A", "B", "B"]
    frame = pd.DataFrame({"id": range(4), "household": [0, 0, 1, 1], "onset": [1.0, 2.0, None, None]})
    data = em.read(frame, stays=stays, until=8)
    ax = em.plots.attack_rates(data)
    assert list(ax.lines[0].get_ydata()) == pytest.approx([1 / 3, 1])
    plt.close(ax.figure)

    found = statistics(Analysis.of(data, {"latent": 1, "infectious": 2}), as_value(data))
    assert found["sd of attack rates between groups, group"] == pytest.approx(np.std([1 / 3] * 3 + [1] * 2))
