"""A Markov chain on the parameters and on everyone's history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from epimix.analysis.analysis import Analysis
from epimix.analysis.parameters import PARAMETERS, parameter_of
from epimix.contacts.powers import fill
from epimix.observation.parts import observation_of
from epimix.observation.terms import Term
from epimix.posterior.hidden import Hidden
from epimix.sampling.augmented.arrivals import INFECTIOUS, arrivals_of
from epimix.sampling.augmented.contradictions import refuse_contradictions
from epimix.sampling.augmented.delays import log_delays
from epimix.sampling.augmented.dispersion import collapsed_of, given_infectors, move_dispersion
from epimix.sampling.augmented.exposure import (
    NO_CANDIDATES,
    Exposure,
    by_log_factors,
    by_log_rates,
    draw_infectors,
    expose,
)
from epimix.sampling.augmented.illness import illness_of
from epimix.sampling.augmented.jumps import jump_all, needs_jumps, pulses_of, renew_ways
from epimix.sampling.augmented.likely import likely_ways
from epimix.sampling.augmented.mixing import mixing_of
from epimix.sampling.augmented.pairs import move_pairs, pairs_of
from epimix.sampling.augmented.parameters import (
    CALENDAR,
    DELAY,
    DISPERSION,
    EVERYTHING,
    EXPOSURE,
    RATES,
    SUMMARIES,
    apply,
    changes_of,
    log_summaries,
    moves_of,
    summaries,
)
from epimix.sampling.augmented.records import records_of
from epimix.sampling.augmented.scalings import Priors
from epimix.sampling.augmented.selection import CANDIDATE, ascertainment_of, index_cases_of, log_transmission
from epimix.sampling.augmented.start import find_history
from epimix.sampling.augmented.state import EVENTS, NO_SEAT, NOBODY, PERSON
from epimix.sampling.augmented.sweep import sweep
from epimix.sampling.augmented.walks import move_walks, walks_of
from epimix.sampling.exact import chain as exact
from epimix.sampling.tables import NO_ROUTE, Ratios, kernel_tables
from epimix.sampling.target import HELD, Target
from epimix.utils.types import Array

SETTLING = 30  # sweeps in which the missed cases appear, before the parameters follow them
WORK_OF_A_STEP = 5000  # sweeps times people that take about as long as a step of PyMC's
EXACT_SWEEPS = 2  # after each sweep over final sizes
EXACT_MOVES = (RATES, DISPERSION)  # what the parameters that those move may change


class Chain:
    """A chain for timed data. ``people`` holds the present history, and `chain_of` explains the arguments."""

    def __init__(
        self, analysis: Analysis, x: np.ndarray, rng: np.random.Generator, target: Target, scales: Sequence[str]
    ) -> None:
        self.analysis = analysis
        self.target = target
        self.rng = rng
        term = observation_of(analysis)
        self.tables = kernel_tables(analysis)
        self.mixing = mixing_of(analysis)
        self.illness = illness_of(analysis)
        values = analysis.by_row(x)
        self.records, observed = records_of(analysis, term, self.illness, values)
        refuse_contradictions(analysis.data, term, values, self.records)
        self.arrivals, self.observed = arrivals_of(analysis, self.records, observed, self.illness)
        self._pulses = pulses_of(analysis)
        self._jumps = needs_jumps(analysis, self.illness)
        self.listed = ascertainment_of(analysis, self.records)
        self._changes = changes_of(analysis, self.tables, self.illness, self.observed)
        self.moves = moves_of(analysis, target, scales, self._changes, self.illness, self.observed.delay.numbers)
        self._walks = walks_of(analysis, target, self.tables)
        if self._walks is not None and self._walks.sd_is_free:
            self.moves["steps"][target.parameter[self._walks.sd_entry]] = 0  # it moves along with the walks
        self._pairs = pairs_of(analysis, target, self.tables)
        if self._pairs is not None:
            self.moves["steps"][self._pairs.parameters] = 0
        self._collapsed = collapsed_of(analysis, target, self.tables)
        self._priors = Priors(target, self.moves, self.illness.infectious.numbers)
        self._map = Ratios(analysis)
        self.ratios = self._map.of(x)

        self.people = np.zeros(len(self.records), PERSON)
        self._apply(EVERYTHING)
        self.index = index_cases_of(analysis, self.records, self.illness, rng)
        self._start_uninfected()
        self._start(term, values)

    def _start(self, term: Term, values: Mapping[str, Array]) -> None:
        """Find a first history, and let it settle."""
        ways = [self.arrivals.ways]
        if term.delayed or term.since_infection:
            ways.insert(0, likely_ways(self.arrivals.ways, term, values, self.illness, self.observed))
        find_history(self.rng, self.analysis, term, self.mixing, self.illness, self.observed, self.people, ways)
        self._take_ways()
        self._draw_infectors()
        self._sweep(SETTLING, hold=True)

    def _start_uninfected(self) -> None:
        """Mark the roots, and leave everyone without times."""
        people = self.people
        people["root"] = self.analysis.data.conditioned_on
        people["root"][self.index.candidates[self.index.chosen, CANDIDATE]] = True
        people["end"] = np.where(people["root"], -np.inf, self.records["end"])
        people["latent"] = max(self.illness.latent.numbers.average, 0)
        people["factor"] = 1.0
        people["at_risk"] = -np.inf
        people["infector"] = NOBODY
        people["seat"] = NO_SEAT
        first_seat = np.searchsorted(self.mixing.seats["person"], np.arange(len(people) + 1))
        people["seats_from"] = first_seat[:-1]
        people["seats_to"] = first_seat[1:]
        for event in EVENTS:
            people[event] = np.inf

    def _take_ways(self) -> None:
        """Give everyone the record of the way in which the first history infects them."""
        imported = self.people["imported"]
        self.records = self.arrivals.ways[np.arange(len(imported)), imported.astype(int)]
        self.people["end"][imported] = -np.inf

    def _apply(self, changes: int) -> None:
        apply(self.ratios, changes, self.tables, self.mixing, self.illness, self.observed)

    def _present_exposure(self) -> Exposure:
        return expose(self.rng, self.mixing, self.people, NO_CANDIDATES)

    def _draw_infectors(self) -> None:
        """Give infectors to a history that has only times. An ordinary sweep needs none, but `move_dispersion` does."""
        if self.mixing.dispersed:
            draw_infectors(self.rng, self.mixing, self.people, self._present_exposure())

    def _sweep(self, sweeps: int, tune: bool = False, hold: bool = False) -> float:
        """Sweep, with the moves that only some analyses need in between, so that the others never compile those."""
        moves_walks = self._walks is not None and not hold
        moves_pairs = self._pairs is not None and not hold
        people_differ = moves_pairs or self.mixing.dispersed
        if not (moves_walks or people_differ or self._jumps):
            return self._ordinary_sweeps(sweeps, tune, hold)
        accepted = 0.0
        for done in range(sweeps):
            if people_differ and (moves_walks or not done):
                self._apply(EVERYTHING)  # otherwise the last ordinary sweep has left the tables up to date
            if moves_pairs:
                move_pairs(self.rng, self.ratios, self._pairs, self._priors, tune, self.mixing, self.people)
            if self.mixing.dispersed:
                self._move_dispersion(tune, hold)
            accepted += self._ordinary_sweeps(1, tune, hold) / sweeps
            if self._jumps:
                self._jump()
            if moves_walks:
                self._move_walks()
        return accepted

    def _move_dispersion(self, tune: bool, hold: bool) -> None:
        hold = hold or self.target is HELD
        move_dispersion(self.rng, self.ratios, self._collapsed, self._priors, tune, hold, self.mixing, self.people)

    def _jump(self) -> None:
        model = (self.rng, self.mixing, self.illness, self.observed, self.arrivals)
        jump_all(*model, self._pulses, self.people, self.records)
        if self.analysis.assumptions.imports:
            renew_ways(*model, self.people, self.records)

    def _move_walks(self) -> None:
        expected = self._present_exposure().expected
        move_walks(
            self.rng,
            self.ratios,
            self._walks,
            self.target,
            self.moves,
            self.tables,
            self.mixing,
            self.illness.infectious.numbers,
            self.people,
            expected,
        )

    def _ordinary_sweeps(self, sweeps: int, tune: bool, hold: bool) -> float:
        return sweep(
            self.rng,
            self.ratios,
            self.target,
            self.moves,
            self.tables,
            self.mixing,
            self.illness,
            self.observed,
            self.listed,
            self.index,
            self.people,
            self.records,
            sweeps,
            tune,
            hold,
        )

    def advance(self, sweeps: int, tune: bool = False) -> float:
        """Make that many sweeps, and return the share of the parameters' steps that were accepted."""
        return self._sweep(sweeps, tune)

    def settle(self, x: np.ndarray, sweeps: int) -> None:
        """Set the parameters, and move only what is hidden."""
        self.ratios = self._map.of(x)
        self._sweep(sweeps, hold=True)

    def hold_at(self, x: np.ndarray) -> None:
        """Sweep at ``x`` for about as long as a step of PyMC's. Then `conditional` is for the new history."""
        self.settle(x, int(np.clip(WORK_OF_A_STEP // len(self.people), 1, SETTLING)))
        self._freeze()

    def _freeze(self) -> None:
        """Work out what `conditional` needs to know of the present history."""
        self._summaries = summaries(self.illness, self.observed, self.people, self.records)
        self._expose()

    def _expose(self) -> None:
        if self.mixing.dispersed:
            k = self.ratios[self.analysis.where["dispersion"]].item()
            self._exposure, self._of_factors = given_infectors(self.rng, k, self.mixing, self.people)
        else:
            self._exposure = self._present_exposure()
            self._of_factors = 0.0
        self._exposed_at = self.ratios.copy()

    @cached_property
    def _in_exposure(self) -> np.ndarray:
        """The entries on which the pressures depend."""
        if self.mixing.dispersed:
            return np.flatnonzero(self._changes & (EXPOSURE | RATES | DISPERSION))
        return np.flatnonzero(self._changes & EXPOSURE)

    def _log_density(self, x: np.ndarray) -> float:
        self.ratios = self._map.of(x)
        if np.array_equal(self.ratios[self._in_exposure], self._exposed_at[self._in_exposure]):
            self._apply(RATES | SUMMARIES | DELAY)
        else:
            self._apply(EVERYTHING)
            self._expose()
        of_times = log_transmission(self.mixing.rates, self.mixing.background, self.listed, self._exposure)
        of_times += self._of_factors
        of_delays = log_delays(self.observed.delay, self._summaries.delays)
        return of_times + of_delays + log_summaries(self.illness, self.observed, self._summaries)

    def conditional(self, x: np.ndarray, moving: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density of ``x`` given the present history, and its gradient in the ``moving`` entries.

        The infectors are summed out or, with dispersion, people's own factors are.
        """
        lower, upper = self._bounds
        value = -np.inf
        if ((lower <= x) & (x <= upper) & (x < np.inf)).all():
            value = self._log_density(x)
        if not np.isfinite(value):
            return -np.inf, np.zeros(len(x))
        by_log_ratios = self._exponents @ by_log_rates(self.mixing.rates, self._exposure).ravel()
        if (moving & (self._changes & CALENDAR > 0)).any():
            by_log_ratios += self._state_exponents @ self._by_log_states()
        gradient = by_log_ratios / np.where(self._map.exponent | (x == 0), 1, x)
        has_no_formula = (self._changes & ~(RATES | CALENDAR) > 0) | self.analysis.design.needs_a_case
        for k in np.flatnonzero(moving & has_no_formula):
            step = 1e-7 * x[k] or 1e-9
            nearby = x.copy()
            nearby[k] -= step
            gradient[k] = (value - self._log_density(nearby)) / step
        return value, np.nan_to_num(gradient)

    def _by_log_states(self) -> np.ndarray:
        """Return the gradient in the log of the factor of each state of the calendar."""
        if not np.array_equal(self.ratios, self._exposed_at):
            self._expose()
        by_log_cells = by_log_factors(self.mixing, self.people, self._exposure)
        by_cell = (by_log_cells / self.mixing.factors.clip(1e-300)).ravel()
        factors = np.zeros(self._state_exponents.shape[1])
        fill(self.tables.factors, self.ratios, factors)
        shares = self.tables.shares
        return factors * np.bincount(shares.state, shares.share * by_cell[shares.cell], len(factors))

    @cached_property
    def _state_exponents(self) -> sparse.csr_array:
        """The power of each ratio in each state of the calendar."""
        return self.tables.factors.exponents(len(self.ratios)).T.tocsr()

    @cached_property
    def _exponents(self) -> sparse.csr_array:
        """The power of each ratio in each cell of the table of rates."""
        return self.tables.rates.exponents(len(self.ratios)).T.tocsr()

    @cached_property
    def _bounds(self) -> np.ndarray:
        return np.array([PARAMETERS[parameter_of(row)].bounds for row in self.analysis.rows]).T

    @property
    def x(self) -> np.ndarray:
        """The parameters at present."""
        return self._map.x(self.ratios)

    @property
    def infected(self) -> np.ndarray:
        """Who is infected in the present history."""
        return self.people["infection"] < np.inf

    def hidden(self) -> Hidden:
        """Return the present history, as it is stored."""
        people = self.people
        infected = self.infected
        times = {event: np.where(infected, people[event], np.nan) for event in EVENTS}
        imported = people["imported"]
        if self.arrivals.under_way == INFECTIOUS:
            times["infection"][imported] = self.arrivals.arrival[imported]
            times["start"][imported] = self.arrivals.arrival[imported]
        route = self._routes(people)
        route[imported] = len(self.analysis.routes) - 1
        hidden = {
            "infected": infected,
            **times,
            "missed": people["missed"] & infected,
            "infector": people["infector"].copy(),
            "route": route.astype(np.int8),
        }
        if self.mixing.dispersed:
            hidden["factor"] = np.where(infected, people["factor"], np.nan)
        return hidden

    def _routes(self, people: np.ndarray) -> np.ndarray:
        """Return the route of the seat in which each of these people was infected, or NO_ROUTE."""
        return self._route_of_seat[people["seat"]]

    @cached_property
    def _route_of_seat(self) -> np.ndarray:
        return np.append(self.mixing.units["route"][self.mixing.seats["unit"]], NO_ROUTE)


class FinalSizeChain(Chain):
    """Final sizes say nothing of order, which moves of one person at a time would take very long to forget.

    So those moves only change who was infected. In between, the history is filled out to all the contacts among the
    infected, which the exact sampler rearranges, and from which a new history follows.
    """

    def __init__(
        self, analysis: Analysis, x: np.ndarray, rng: np.random.Generator, target: Target, scales: Sequence[str]
    ) -> None:
        super().__init__(analysis, x, rng, target, scales)
        self._exact_target = target.only(np.isin(self.moves["changes"][: len(target.place)], EXACT_MOVES))
        self._exact_strides = exact.first_strides(analysis)
        self._contacts: exact.Chain | None = None

    def _start_uninfected(self) -> None:
        super()._start_uninfected()
        self.index = self.index._replace(chosen=self.index.chosen[:0])  # the exact sampler moves the index cases

    def advance(self, sweeps: int, tune: bool = False) -> float:
        accepted = 0.0
        for _ in range(sweeps):
            accepted += self._sweep(1, tune) / sweeps
            if len(self._exact_target.place):
                self._rearrange(tune)
        return accepted

    def hold_at(self, x: np.ndarray) -> None:
        self.settle(x, 1)
        self._rearrange(tune=False)
        self._freeze()

    def _rearrange(self, tune: bool) -> None:
        """Hand the history to the exact sampler, and take a new one back."""
        infected = self.infected
        cases = self.people[infected]
        if self._contacts is None or not np.array_equal(self._contacts.infected, infected):
            self._contacts = exact.Chain(self.analysis, self.x, self.rng, infected, cases["root"])
            self._contacts.strides = self._exact_strides
        chain = self._contacts
        chain.hold_at(self.x, sweeps=0)
        infector = np.searchsorted(np.flatnonzero(infected), cases["infector"])
        route = self._routes(cases)
        chain.follow(cases["infection"], cases["stop"] - cases["start"], infector, route, cases["factor"])
        chain.advance(self._exact_target, EXACT_SWEEPS, tune)

        moved = np.isin(self._changes, EXACT_MOVES)
        self.ratios[moved] = chain.state.ratios[moved]
        timeline = chain.timeline(latent=np.zeros(len(cases)))
        cases["infection"] = timeline.infection
        cases["start"] = timeline.infection
        cases["stop"] = timeline.infection + timeline.lasts
        cases["factor"] = timeline.factor
        cases["root"] = chain.state.root
        cases["end"] = np.where(cases["root"], -np.inf, np.inf)
        self.people[infected] = cases
        if self.mixing.dispersed:
            self._apply(EVERYTHING)
            self._draw_infectors()

    def hidden(self) -> Hidden:
        return {"infected": self.infected}


def chain_of(
    analysis: Analysis, x: np.ndarray, rng: np.random.Generator, target: Target = HELD, scales: Sequence[str] = ()
) -> Chain:
    """Return a chain that starts at ``x``.

    ``scales`` are those of the priors in the ``target``. Without one, the parameters move only by `Chain.hold_at`.
    """
    if analysis.data.timed:
        return Chain(analysis, x, rng, target, scales)
    return FinalSizeChain(analysis, x, rng, target, scales)
