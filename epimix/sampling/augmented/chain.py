"""A Markov chain on the parameters and on everyone's history."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.parameters import PARAMETERS, parameter_of
from epimix.errors import DataError
from epimix.posterior.hidden import Hidden
from epimix.sampling.augmented import setup
from epimix.sampling.augmented.exposure import expose
from epimix.sampling.augmented.start import place
from epimix.sampling.augmented.state import BACKGROUND, PERSON
from epimix.sampling.augmented.sweep import (
    CONTACTS,
    ESCAPE,
    EXPOSURE,
    LAST,
    OWN_SCALE,
    RATES,
    SUMMARIES,
    Effects,
    apply,
    by_log_rates,
    log_summaries,
    log_transmission,
    summaries,
    sweep,
)
from epimix.sampling.exact.chain import Chain as ContactChain
from epimix.sampling.target import HELD, Target, is_exponent, strata_terms, target_of
from epimix.utils.rows import least_by

if TYPE_CHECKING:
    from epimix.model.joint_prior import JointPrior

SETTLING = 30  # sweeps in which the missed cases appear, before the parameters follow them
RENEWALS = 2


def _entries(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The place of each of the analysis's parameters in the kernels' own x, and what a change in each place affects."""
    strata = [effect.parameter for effect in analysis.assumptions.strata.effects]
    rows = analysis.rows[: len(analysis.routes)]
    rows += [row for name in strata for row in analysis.rows if parameter_of(row) == name]
    slow = [row for row in analysis.rows if parameter_of(row) in ("infectivity_ratio", "closure_factor")]
    idle = ["group_sd"] * ("group_sd" in analysis.labels)
    every = [*rows, *slow, *idle, *LAST]
    changes = np.array(
        [*[RATES] * (len(rows)), *[EXPOSURE] * len(slow), *[RATES] * len(idle), *[SUMMARIES] * 5, EXPOSURE]
    )
    return np.array(
        [every.index(row.replace("incubation_", "latent_") if "[" not in row else row) for row in analysis.rows]
    ), changes


def augmented_target(joint: JointPrior) -> Target:
    """The priors, laid over the kernels' own x."""
    (entries, changes), target = _entries(joint.analysis), target_of(joint)
    parameter, ridges = np.full(len(changes), -1), np.zeros((len(target.ridges), len(changes)))
    parameter[entries], ridges[:, entries] = target.parameter, target.ridges
    return target._replace(parameter=parameter, place=entries[target.place], ridges=ridges)


class Chain:
    """Timed data. ``people`` holds the present history."""

    def __init__(
        self, analysis: Analysis, x: np.ndarray, rng: np.random.Generator, target: Target, scales: Sequence[str]
    ) -> None:
        assumptions = analysis.assumptions
        self.analysis, self.target, self.rng = analysis, target, rng
        self.illness, self.mixing = setup.illness_of(analysis), setup.mixing_of(analysis)
        self.records = setup.records_of(analysis, self.illness)
        (self._entries, changes), self._exponent = _entries(analysis), is_exponent(analysis.rows)
        self.values = np.zeros(len(changes))
        self.values[-2:], self._changes = 1, changes[self._entries]
        self._set(x)
        codes = {"contacts": CONTACTS, "pi_G": CONTACTS, "pi_C": CONTACTS, "p_H": ESCAPE}
        moving = "infectious_mean" in analysis.labels
        self.effects = Effects(
            *strata_terms(analysis),
            np.ascontiguousarray(assumptions.infectivity.matrix),
            np.ascontiguousarray(assumptions.calendar.closed),
            changes[target.place],
            np.array([codes.get(scale, OWN_SCALE) if moving else OWN_SCALE for scale in scales], dtype=int),
        )
        steps = np.append(
            np.ones(len(target.place)), np.full(len(target.ridges), 1 / analysis.period("infectious").mean)
        )
        self.stride = 2 * steps / np.sqrt(analysis.data.case.sum())
        self._start()
        self._sweep(SETTLING, False, True)

    def _set(self, x: np.ndarray) -> None:
        self.values[self._entries] = np.exp(x, out=x.copy(), where=self._exponent)
        if (
            self.analysis.design.needs_a_case
        ):  # as in the likelihood, which has a limit at a background of 0, but no value
            self.values[1] = max(self.values[1], 1e-9 / self.analysis.time_at_risk)

    def _apply(self, *changes: int) -> None:
        for change in changes:
            apply(self.values, change, self.mixing, self.illness, self.effects, self.people, self.records)

    def settle(self, x: np.ndarray, sweeps: int) -> None:
        """Set the parameters, and move only what is hidden."""
        self._set(x)
        self._sweep(sweeps, False, True)

    def hold_at(self, x: np.ndarray) -> None:
        """Sweeps at ``x``, about as long as a step of PyMC's. Then `conditional` is for the new history."""
        self.settle(x, int(np.clip(5000 // len(self.people), 1, 30)))
        self._freeze()

    def _freeze(self) -> None:
        self._exposure = expose(self.rng, self.mixing, self.people, self.records)
        self._summaries, self._exposed_at = (
            summaries(self.values, self.people, self.records),
            self.x[self._changes == EXPOSURE],
        )

    def _log_density(self, x: np.ndarray) -> float:
        self._set(x)
        self._apply(RATES, SUMMARIES)
        if not np.array_equal(slow := x[self._changes == EXPOSURE], self._exposed_at):
            self._apply(EXPOSURE)
            self._exposure, self._exposed_at = expose(self.rng, self.mixing, self.people, self.records), slow
        return log_transmission(self.mixing, self.selection, self._exposure) + log_summaries(
            self.illness, self._summaries
        )

    def conditional(self, x: np.ndarray, moving: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density of ``x`` given everyone's present times, and its gradient in the ``moving`` entries."""
        lower, upper = self._bounds
        if not (((lower <= x) & (x <= upper) & (x < np.inf)).all() and np.isfinite(value := self._log_density(x))):
            return -np.inf, np.zeros(len(x))
        gradient = np.zeros(len(self.values))
        by_log_rates(self.mixing.rates, self._exposure, self.effects, gradient)
        gradient = gradient[self._entries] / np.where(self._exponent | (x == 0), 1, x)
        for k in np.flatnonzero(moving & ((self._changes != RATES) | self.analysis.design.needs_a_case)):
            step = (np.arange(len(x)) == k) * (1e-7 * x[k] or 1e-9)
            gradient[k] = (value - self._log_density(x - step)) / step[k]
        return value, np.nan_to_num(gradient)

    @cached_property
    def _bounds(self) -> np.ndarray:
        return np.array([PARAMETERS[parameter_of(row)].bounds for row in self.analysis.rows]).T

    def _start(self) -> None:
        analysis, records, rng = self.analysis, self.records, self.rng
        self.people = people = np.zeros(len(records), PERSON)
        people["stratum"], people["infector"] = analysis.assumptions.strata.of_person, BACKGROUND
        self._apply(RATES, EXPOSURE, SUMMARIES)
        self.selection = selection = setup.selection_of(analysis, records, self.illness, rng)
        people["root"] = analysis.data.conditioned_on
        people["root"][selection.candidates[selection.chosen, 0]] = True
        people["end"] = np.where(people["root"], -np.inf, records["end"])
        people["latent"], people["at_risk"] = max(self.illness.latent.numbers[2], 0), -np.inf
        for name in setup.EVENTS:
            people[name] = np.inf

        cluster, times = analysis.design.clusters(analysis.population), setup.rough_times(records, self.illness)
        order = np.lexsort(
            (rng.random(len(times)), records["outcome"] % 2, ~analysis.data.case, times, ~people["root"], cluster)
        )
        order = order[(records["renewable"] | analysis.data.case)[order]]
        bounds = np.append(np.flatnonzero(np.diff(cluster[order], prepend=-1)), len(order))
        first = least_by(cluster, times)[order[bounds[:-1]]]
        if (stuck := place(rng, self.mixing, self.illness, people, records, order, bounds, first)) >= 0:
            raise DataError(
                f"Person {analysis.data.name(stuck)} has no plausible source, even through people whose infections "
                "were not recorded. Check the times and the periods. If they are right, mark that person as an index "
                "case, or allow infection from outside (since= and until=, or follow_up=)."
            )

    def _sweep(self, sweeps: int, tune: bool, hold: bool = False) -> float:
        model = (None if self.target is HELD else self.target, self.mixing, self.illness, self.effects, self.selection)
        return sweep(
            self.rng, self.values, self.stride, *model, self.people, self.records, sweeps, RENEWALS, tune, hold
        )

    def advance(self, sweeps: int, tune: bool = False) -> float:
        """Returns the share of the parameters' steps that were accepted."""
        return self._sweep(sweeps, tune)

    @property
    def x(self) -> np.ndarray:
        held = self.values[self._entries]
        return np.log(held, out=held, where=self._exponent)

    @property
    def infected(self) -> np.ndarray:
        return self.people["infection"] < np.inf

    def hidden(self) -> Hidden:
        people, explained = self.people, self.infected & ~self.people["root"]
        route = np.append(self.mixing.table[:, 3], self.mixing.background)[people["unit"]]
        return {
            "infected": self.infected,
            **{name: np.where(self.infected, people[name], np.nan) for name in setup.EVENTS},
            "missed": people["missed"] & self.infected,
            "infector": people["infector"].copy(),
            "route": np.where(explained, route, -1).astype(np.int8),
        }


class FinalSizeChain(Chain):
    """Final sizes say nothing of order, which moves of one person at a time would take very long to forget.

    So those moves only change who was infected. In between, the history is filled out to all the contacts among the
    infected, which the exact sampler rearranges, and from which a new history follows.
    """

    def __init__(
        self, analysis: Analysis, x: np.ndarray, rng: np.random.Generator, target: Target, scales: Sequence[str]
    ) -> None:
        super().__init__(analysis, x, rng, target, scales)
        self._size = sum(self.effects.applies.shape)
        own = target.place < self._size  # the rates and ratios, which come first
        self._exact = target._replace(
            parameter=target.parameter[: self._size].copy(),
            ridges=np.ascontiguousarray(target.ridges[:, : self._size]),
            **{name: getattr(target, name)[own] for name in ("place", "lower", "width", "grid", "table")},
        )
        self._exact_stride: np.ndarray | None = None
        self._contacts: ContactChain | None = None

    def _start(self) -> None:
        super()._start()
        self.selection = self.selection._replace(chosen=self.selection.chosen[:0])  # the exact sampler moves them

    def advance(self, sweeps: int, tune: bool = False) -> float:
        accepted = 0.0
        for _ in range(sweeps):
            accepted += self._sweep(1, tune) / sweeps
            if len(self._exact.place):
                self._rearrange(tune)
        return accepted

    def hold_at(self, x: np.ndarray) -> None:
        self.settle(x, 1)
        self._rearrange(False)
        self._freeze()

    def _rearrange(self, tune: bool) -> None:
        infected = self.infected
        who, cases = np.flatnonzero(infected), self.people[infected]
        if self._contacts is None or not np.array_equal(self._contacts.infected, infected):
            self._contacts = ContactChain(self.analysis, self.x, self.rng, infected, cases["root"])
        chain = self._contacts
        chain.hold_at(self.x, 0)
        if self._exact_stride is not None:
            chain.state.stride[:] = self._exact_stride
        infector = np.searchsorted(who, cases["infector"])
        chain.follow(cases["infection"], cases["stop"] - cases["start"], infector, self.mixing.table[cases["unit"], 3])
        chain.advance(self._exact, 2, tune, hold=not len(self._exact.place))
        self._exact_stride, self.values[: self._size] = chain.state.stride, chain.state.x
        cases["infection"], lasts, *_ = chain.timeline(np.zeros(len(who)))
        cases["start"], cases["stop"], cases["root"] = cases["infection"], cases["infection"] + lasts, chain.state.root
        cases["end"] = np.where(cases["root"], -np.inf, np.inf)
        self.people[infected] = cases

    def hidden(self) -> Hidden:
        return {"infected": self.infected}


def chain_of(
    analysis: Analysis, x: np.ndarray, rng: np.random.Generator, target: Target = HELD, scales: Sequence[str] = ()
) -> Chain:
    """``scales`` are those of the priors in the ``target``. Without one, the parameters move only by `hold_at`."""
    return (Chain if analysis.data.timed else FinalSizeChain)(analysis, x, rng, target, scales)
