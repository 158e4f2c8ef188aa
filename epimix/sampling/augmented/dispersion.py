"""Each person's own factor of infectiousness, and the dispersion k of those factors.

Given everyone's times and infectors, a case with n infectees, whose hazard on everyone at risk would add up to H at a
factor of 1, has the likelihood factor ** n × exp(-factor × H). Under the gamma prior their factor is then
Gamma(k + n, k + H), and summing it out leaves

    Γ(k + n) / Γ(k) × k ** k / (k + H) ** (k + n).

Given the factors, k could hardly move, and the rates could rise only as fast as all the factors fell. So those move
with the factors summed out, and the factors are then drawn afresh. The infectors say far more of k than the data do, so
they take several turns with it (`infectors`). For the uninfected n and H are 0, which leaves the prior. They hold such
a draw ready, so the moves that infect people need not know of k.

What a design conditions on does not involve the factors. A household's first case comes from the background, and those
through whom households are enrolled have the prior's factors, as they have its periods.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from epimix.analysis.analysis import Analysis
from epimix.sampling.augmented.exposure import NO_CANDIDATES, Exposure, expose
from epimix.sampling.augmented.infectors import choices_of, choose, take_choices
from epimix.sampling.augmented.mixing import Mixing, infectivity_in, intensity
from epimix.sampling.augmented.scalings import Priors, Scalings, decide, each_parameter, log_prior_odds
from epimix.sampling.augmented.state import NO_SEAT, NOBODY, row_type
from epimix.sampling.tables import KernelTables
from epimix.sampling.target import Target
from epimix.utils.jit import inner, jit, lean, lean_jit

LEAST_FACTOR = 1e-30  # At a small k most draws underflow, and the kernels take a level of 0 to mean not infectious.
CANDIDATES = np.intp(8)  # for each infection's source
ROUNDS = 4  # in a sweep, of the infectors and then of k
STEPS_OF_K = 2  # in a round


class Share(Protocol):
    """What someone did in one seat."""

    hazard: float  # their part of H
    infectees: int
    person: int
    route: int
    cell: int  # of the table of infectivity


SHARE = row_type(Share)


class Spread(NamedTuple):
    """Each person's n and H."""

    infectees: np.ndarray
    hazard: np.ndarray


class Collapsed(NamedTuple):
    """The steps that are made with the factors summed out. Those of the ``rates`` are of infectivity too."""

    entry: int  # of k, among the ratios
    k: Scalings  # one, or none if it is fixed
    rates: Scalings
    on_routes: np.ndarray  # their powers, by scaling and route
    on_cells: np.ndarray  # by scaling and cell of the table of infectivity


def collapsed_of(analysis: Analysis, target: Target, tables: KernelTables) -> Collapsed | None:
    """Lay out a step for each free parameter that can have one, and one for all the rates between people together."""
    if not analysis.assumptions.dispersed:
        return None
    entries = len(analysis.rows)
    entry = analysis.rows.index("dispersion")
    levels = analysis.route_entries[: len(analysis.levels)]
    alone = each_parameter(target, entries)
    of_levels = np.isin(target.place, levels)
    powers = alone[of_levels | np.isin(target.place, tables.infectivity.entry)].toarray()
    if of_levels.sum() > 1:
        powers = np.vstack([powers, alone[of_levels].sum(axis=0)])
    return Collapsed(
        entry=entry,
        k=Scalings.of(alone[target.place == entry]),
        rates=Scalings.of(sparse.csr_array(powers)),
        on_routes=np.ascontiguousarray(powers[:, levels]),
        on_cells=np.ascontiguousarray(powers @ tables.infectivity.exponents(entries).T),
    )


@jit
def spread_of(people: np.ndarray, exposure: Exposure) -> Spread:
    """Return the spread in a history, from its exposure at factors of 1."""
    spread = Spread(np.empty(len(people)), np.zeros(len(people)))
    for i, person in enumerate(people):
        spread.infectees[i] = person.infectees
        for own in range(person.seats_from, person.seats_to):
            spread.hazard[i] += max(exposure.exerted[own], 0.0)  # rounding can leave less
    return spread


@inner
def _shares_of(mixing: Mixing, people: np.ndarray, exposure: Exposure) -> np.ndarray:
    """Return a `Share` for each seat in which anyone could have been infected by its holder."""
    infectees = np.zeros(len(mixing.seats), np.int32)
    for person in people:
        if person.infector != NOBODY:
            infectees[person.source] += 1
    shares = np.empty(len(mixing.seats), SHARE)
    count = 0
    for own, seat in enumerate(mixing.seats):
        if exposure.exerted[own] > 0 or infectees[own]:
            share = shares[count]
            count += 1
            share.hazard = max(exposure.exerted[own], 0.0)
            share.infectees = infectees[own]
            share.person = seat.person
            share.route = mixing.units[seat.unit].route
            share.cell = people[seat.person].missed * mixing.infectivity.shape[1] + seat.source_row
    return shares[:count]


@lean_jit
def log_summed_out(k: float, spread: Spread) -> float:
    """Return the sum of the logs of the formula above, in a form that stays exact however large k is."""
    total = 0.0
    product = 1.0  # one logarithm serves many infectees
    for i, count in enumerate(spread.infectees):
        if spread.hazard[i] > 0:
            total -= (k + count) * np.log1p(spread.hazard[i] / k)
        for earlier in range(1, int(count)):
            product *= 1 + earlier / k
            if product > 1e100:
                total += np.log(product)
                product = 1.0
    return total + np.log(product)


@lean
def _move_k(
    rng: np.random.Generator, ratios: np.ndarray, collapsed: Collapsed, priors: Priors, tune: bool, spread: Spread
) -> None:
    present = log_summed_out(ratios[collapsed.entry], spread)
    only = np.intp(0)
    for _ in range(STEPS_OF_K):
        # The infectors say much of a small k and little of a large one, so the strides are of all sizes.
        step = collapsed.k.stride[only] * np.exp(rng.standard_normal() / 2) * rng.standard_normal()
        proposed = log_summed_out(ratios[collapsed.entry] * np.exp(step), spread)
        log_odds = proposed - present + log_prior_odds(collapsed.k, only, step, priors, ratios)
        if decide(rng, collapsed.k, only, step, log_odds, tune, ratios):
            present = proposed


@inner
def _move_rates(
    rng: np.random.Generator,
    ratios: np.ndarray,
    collapsed: Collapsed,
    priors: Priors,
    tune: bool,
    shares: np.ndarray,
    spread: Spread,
) -> Spread:
    """Make a step of each scaling of the rates, and return the spread afterwards."""
    k = ratios[collapsed.entry]
    by_route = np.empty(collapsed.on_routes.shape[1])
    by_cell = np.empty(collapsed.on_cells.shape[1])
    present = log_summed_out(k, spread)
    for s, stride in enumerate(collapsed.rates.stride):
        step = stride * rng.standard_normal()
        for route in range(len(by_route)):
            by_route[route] = np.exp(step * collapsed.on_routes[s, route])
        for cell in range(len(by_cell)):
            by_cell[cell] = np.exp(step * collapsed.on_cells[s, cell])
        trial = Spread(spread.infectees, np.zeros(len(spread.hazard)))
        log_odds = log_prior_odds(collapsed.rates, s, step, priors, ratios)
        for share in shares:
            trial.hazard[share.person] += share.hazard * by_route[share.route] * by_cell[share.cell]
            power = collapsed.on_routes[s, share.route] + collapsed.on_cells[s, share.cell]
            log_odds += share.infectees * step * power
        proposed = log_summed_out(k, trial)
        if decide(rng, collapsed.rates, s, step, log_odds + proposed - present, tune, ratios):
            present = proposed
            spread = trial
            for share in shares:
                share.hazard *= by_route[share.route] * by_cell[share.cell]
    return spread


@jit
def move_dispersion(
    rng: np.random.Generator,
    ratios: np.ndarray,
    collapsed: Collapsed,
    priors: Priors,
    tune: bool,
    hold: bool,
    mixing: Mixing,
    people: np.ndarray,
) -> None:
    """Move the infectors and, unless told to ``hold`` them, the ``ratios``. Then draw new factors.

    The tables must be those of the ratios beforehand, and are left for `parameters.apply` afterwards.
    """
    for person in people:
        person.factor = 1.0
    exposure = expose(rng, mixing, people, CANDIDATES)
    spread = spread_of(people, exposure)
    choices = choices_of(mixing, people, exposure)
    for _ in range(ROUNDS):
        choose(rng, ratios[collapsed.entry], spread.hazard, spread.infectees, choices)
        if not hold and len(collapsed.k.stride):
            _move_k(rng, ratios, collapsed, priors, tune, spread)
    take_choices(mixing, people, exposure, choices)
    if not hold:
        spread = _move_rates(rng, ratios, collapsed, priors, tune, _shares_of(mixing, people, exposure), spread)
    k = ratios[collapsed.entry]
    for i, person in enumerate(people):
        person.factor = max(rng.gamma(k + spread.infectees[i], 1 / (k + spread.hazard[i])), LEAST_FACTOR)


@lean_jit
def _keep_own_causes(mixing: Mixing, people: np.ndarray, exposure: Exposure) -> None:
    """Leave each infection only its present cause, whose pressure lacks what no parameter changes."""
    for row, i in enumerate(exposure.person):
        for column in range(exposure.causes.shape[1]):
            exposure.causes[row, column].pressure = 0.0
        person = people[i]
        if person.seat == NO_SEAT:
            continue
        seat = mixing.seats[person.seat]
        unit = mixing.units[seat.unit]
        cause = exposure.causes[row, 0]
        cause.rates_row = unit.rates_row
        cause.stratum = seat.stratum
        cause.seat = person.seat
        cause.pressure = intensity(mixing, unit, person.infection)
        if person.infector != NOBODY:
            cause.pressure *= infectivity_in(mixing, mixing.seats[person.source], people[person.infector].missed)


def given_infectors(rng: np.random.Generator, k: float, mixing: Mixing, people: np.ndarray) -> tuple[Exposure, float]:
    """Return an exposure, and what to add to its log-likelihood, for the present infectors and no known factors.

    The exposure is that at the factors' conditional means. By Fisher's identity, its gradient is then that of the sum.
    """
    people = people.copy()
    people["factor"] = 1.0
    spread = spread_of(people, expose(rng, mixing, people, NO_CANDIDATES))
    with np.errstate(invalid="ignore"):  # k may be 0, which has no density
        people["factor"] = (k + spread.infectees) / (k + spread.hazard)
    exposure = expose(rng, mixing, people, NO_CANDIDATES)
    _keep_own_causes(mixing, people, exposure)
    return exposure, people["factor"] @ spread.hazard + log_summed_out(k, spread)
