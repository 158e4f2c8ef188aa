"""Whole courses of the outbreak that was observed: everyone's times, infector and route, all consistent."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.distributions import Gamma, Parametric, Period
from epimix.data import TimedData
from epimix.histories import final_size
from epimix.posterior.fit import Fit
from epimix.posterior.hidden import Hidden
from epimix.sampling.augmented.chain import chain_of
from epimix.simulation.process import Events
from epimix.utils.types import Array

SWEEPS = 2  # between courses. Where every case is dated, what is hidden is local, and forgets quickly.


def courses(
    fit: Fit, draws: int, rng: np.random.Generator, latent: Period | None = None, sweeps: int = SWEEPS
) -> Iterator[tuple[np.ndarray, Events]]:
    """That many, each with its parameters. Stored ones are repeated if there are too few."""
    analysis, data = fit.analysis, fit.analysis.data
    if analysis.likelihood == "augmented" or analysis.hides_infections:
        kept = fit.kept(draws)
        xs, stored = zip(*(kept[k * len(kept) // draws] for k in range(draws)), strict=True)
    else:
        xs, stored = tuple(fit.thinned(draws)), ({"infected": data.case},) * draws
    if not isinstance(data, TimedData):
        infected = zip(xs, (hidden["infected"] for hidden in stored), strict=True)
        return zip(xs, final_size.courses(analysis, infected, rng, latent or analysis.period("latent")), strict=True)
    found = stored if analysis.likelihood == "augmented" else _sampled(analysis, xs, rng, sweeps)
    return ((x, _events(analysis, hidden)) for x, hidden in zip(xs, found, strict=True))


def _sampled(analysis: Analysis, xs: tuple[np.ndarray, ...], rng: np.random.Generator, sweeps: int) -> Iterator[Hidden]:
    assumptions, data = analysis.assumptions, analysis.data
    assert isinstance(data, TimedData)
    estimated = {name: p for name, p in assumptions.periods.items() if isinstance(p, Parametric) and p.estimated}
    # The kernels can change the numbers of a plain gamma period. Any other needs a chain for each draw.
    if (
        not analysis.design.needs_a_case
        and all(n in ("latent", "infectious") and isinstance(p, Gamma) for n, p in estimated.items())
    ) or not estimated:
        chain = chain_of(analysis, xs[0], rng)
        for x in xs:
            chain.settle(x, 1 if data.kind == "complete" and not data.resolution and data.until is None else sweeps)
            yield chain.hidden()
        return
    for x in xs:
        values: dict[str, Array] = {name: value.item() for name, value in analysis.values(x).items() if value.ndim == 0}
        known = {
            name: period.at(values[f"{name}_mean"], values.get(f"{name}_sd")) for name, period in estimated.items()
        }
        own = replace(analysis, assumptions=replace(assumptions, periods={**assumptions.periods, **known}))
        yield chain_of(own, x[[analysis.rows.index(row) for row in own.rows]], rng).hidden()


def _events(analysis: Analysis, hidden: Hidden) -> Events:
    if "start" not in hidden:
        raise ValueError("This result does not hold when its hidden cases were infectious. Fit it again.")
    route = np.append(analysis.routes, -1)[hidden["route"]]
    return Events(hidden["infection"], hidden["start"], hidden["stop"], hidden["infector"], route, hidden["missed"])
