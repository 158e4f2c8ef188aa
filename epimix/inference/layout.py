"""Which slots are estimated and which are fixed, under which names and on which scales."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from epimix.errors import unknown
from epimix.likelihoods.base import Sketch
from epimix.likelihoods.setting import Setting, row_names
from epimix.periods import Period
from epimix.theory.threshold import Draws, Threshold

PROBABILITY = {"lambda_H": "p_H", "lambda_G": "pi_G", "lambda_C": "pi_C"}


def block_of(name: str) -> str:
    return name.partition("[")[0]


def on_scale(slot: str, scale: str) -> str:
    """A slot's name on another scale: ``pi_G[school]`` for ``lambda_G[school]``."""
    return scale + slot.removeprefix(block_of(slot))


def to_scale(scale: str, rate: Any, period: Period, xp: Any = np, mean: Any = None) -> tuple[Any, Any]:
    """A rate on another scale, and the log of the size of that map's slope. 'contacts' is λμ."""
    mean = period.mean if mean is None else mean
    if scale == "p_H":
        log_escape = period.log_laplace(rate, xp)
        return -xp.expm1(log_escape), log_escape + xp.log(period.tilted_mean(rate, xp))
    if scale in ("pi_G", "pi_C"):
        return xp.exp(-rate * mean), xp.log(mean) - rate * mean
    return (rate * mean, xp.log(mean)) if scale == "contacts" else (rate, 0.0)


def from_scale(scale: str, value: np.ndarray, period: Period) -> np.ndarray:
    """The rate that has this value on another scale."""
    with np.errstate(divide="ignore"):
        if scale in ("pi_G", "pi_C"):
            return abs(np.log(value)) / period.mean
        if scale != "p_H":
            return value / period.mean if scale == "contacts" else value
    # The log Laplace transform is convex, so Newton's method climbs to the root from 0.
    target, rate = np.log1p(-np.where(value < 1, value, 0)), np.zeros(np.shape(value))
    for _ in range(500):
        step = (period.log_laplace(rate) - target) / period.tilted_mean(rate)
        rate = rate + step
        if (step <= 1e-13 * rate).all():
            break
    return np.where(value < 1, rate, np.inf)


def assign(setting: Setting, given: Mapping[str, Any], what: str) -> dict[str, tuple[str, Any]]:
    """Resolve a user's names to ``{slot: (scale, value)}``. A name for one label overrides that for the whole block."""
    valid: dict[str, list[str]] = {}
    for block, labels in setting.blocks.items():
        for scale in {block: None, PROBABILITY.get(block, block): None}:
            valid[scale] = row_names(block, labels)
            valid |= {on_scale(slot, scale): [slot] for slot in valid[scale]}
    flat: dict[str, Any] = {}
    for name, value in given.items():
        flat |= {f"{name}[{label}]": v for label, v in value.items()} if isinstance(value, Mapping) else {name: value}
    chosen: dict[tuple[bool, str], tuple[str, Any]] = {}
    for name, value in flat.items():
        if name not in valid:
            if name == "background" and not (isinstance(value, Real) and value == 0):
                raise ValueError("A background hazard needs timed data that were read with since= and until=.")
            if name in ("lambda_G", "background") and isinstance(value, Real) and value == 0:
                continue  # already absent
            raise unknown(what, name, list(valid))
        for slot in valid[name]:
            if ("[" in name, slot) in chosen:
                raise ValueError(f"{slot} is given twice, on two scales. Keep one.")
            chosen["[" in name, slot] = (block_of(name), value)
    assigned = {slot: (block_of(slot), value) for slot, value in setting.stated.items()}
    for (_, slot), choice in sorted(chosen.items(), key=lambda item: item[0]):
        if isinstance(setting.stated.get(slot), Real) and choice[1] != setting.stated[slot]:
            raise ValueError(
                f"{slot} is already fixed at {setting.stated[slot]} by its Closure or Gamma. Change it there."
            )
        assigned[slot] = choice
    return assigned


@dataclass(frozen=True, eq=False)
class Layout:
    """Slot i is ``fixed[i]`` if ``index[i]`` is -1, and otherwise free parameter ``index[i]``."""

    setting: Setting
    names: list[str]
    index: np.ndarray
    fixed: np.ndarray

    @classmethod
    def of(cls, setting: Setting, assigned: Mapping[str, tuple[str, Any]], shared_group_rate: bool = False) -> Layout:
        names: list[str] = []
        index, fixed = np.full(len(setting.slots), -1), np.zeros(len(setting.slots))
        for i, slot in enumerate(setting.slots):
            scale, value = assigned.get(slot, (slot, None))
            if isinstance(value, Real):
                fixed[i] = _fixed_value(setting, slot, scale, float(value))
                continue
            name = "lambda_G" if shared_group_rate and block_of(slot) == "lambda_G" else slot
            if name not in names:
                names.append(name)
            index[i] = names.index(name)
        return cls(setting, names, index, fixed)

    @cached_property
    def first_slot(self) -> np.ndarray:
        """For each free parameter, the first slot that it fills."""
        return np.array([np.flatnonzero(self.index == k)[0] for k in range(len(self.names))], dtype=int)

    def slots(self, free: np.ndarray) -> np.ndarray:
        """All the slots, given the free parameters in the last dimension."""
        return np.where(self.index >= 0, free[..., self.index], self.fixed) if self.names else self.fixed

    @cached_property
    def units(self) -> np.ndarray:
        """A natural size for each slot: one contact in an infectious period, a ratio of 1, a period's own length."""
        setting, data = self.setting, self.setting.data
        mean = setting.period("infectious").mean
        units = np.ones(len(setting.slots))
        units[: len(setting.routes)] = 1 / mean
        for i, slot in enumerate(setting.slots):
            if slot == "background":
                units[i] = 1 / (data.end - data.since)  # type: ignore[attr-defined]
            elif slot.startswith(("latent_", "infectious_")):
                seen = slot.startswith("latent") and data.kind == "complete"
                length = setting.stated.get(slot.replace("_sd", "_mean"))
                length = length if isinstance(length, Real) else setting.period("latent").mean if seen else mean
                units[i] = float(length) / (2 if slot.endswith("sd") else 1)
        return units

    def guess(self, sketch: Sketch) -> tuple[np.ndarray, np.ndarray]:
        """Rough values of the free parameters, and their information matrix."""
        routes = len(self.setting.routes)
        values, information = self.units.copy(), np.diag(self.units**-2.0)
        live = np.flatnonzero((self.index >= 0)[:routes] | (self.fixed > 0)[:routes])
        values[live], information[np.ix_(live, live)] = Sketch(sketch.pressure[:, live], sketch.exposure[live]).fit(
            self.units[live]
        )
        spread = 1.0 * (self.index[:, None] == np.arange(len(self.names)))
        return values @ spread / spread.sum(0), spread.T @ information @ spread


def _fixed_value(setting: Setting, slot: str, scale: str, value: float) -> float:
    probability = scale in PROBABILITY.values()
    if probability and "infectious_mean" in setting.blocks:
        raise ValueError(f"With an estimated infectious period, fix {slot} and not {scale}.")
    if 0 <= value <= (1 if probability else np.inf):
        rate = float(from_scale(scale, np.array(value), setting.period("infectious"))) if probability else value
        if np.isfinite(rate) and (rate > 0 or block_of(slot) in (*PROBABILITY, "background", "closure_factor")):
            return rate
    raise ValueError(
        f"{on_scale(slot, scale)} cannot be fixed at {value}. Valid: 0 <= p_H < 1, 0 < pi <= 1, "
        "rates and factors of at least 0, and positive ratios and periods."
    )


class Derived:
    """The quantities that follow from the slots."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    @cached_property
    def threshold(self) -> Threshold:
        return Threshold(self.setting.data.population, self.setting.susceptibility, self.setting.infectivity)

    def draws(self, x: np.ndarray) -> Draws:
        names = ("lambda_H", "lambda_G", "lambda_C", "susceptibility_ratio", "infectivity_ratio")
        values = {name: x[:, self.setting.where[name]] for name in names}
        return Draws(**values, infectious=self.setting.period("infectious", x))

    def r_star(self, x: np.ndarray) -> np.ndarray:
        """R* for each row of slots."""
        return self.threshold.r_star(self.draws(np.atleast_2d(x)))

    def probabilities(self, x: Any, xp: Any = np) -> dict[str, Any]:
        """p_H, π_G and π_C, for slots in the last dimension."""
        period, where = self.setting.period("infectious", x), self.setting.where
        values = {}
        for block, scale in PROBABILITY.items():
            if block in self.setting.blocks:
                values[scale] = to_scale(scale, x[..., where[block]].T, period, xp)[0].T
        return values

    def rows(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """`variables`, split into the rows of a summary."""
        blocks, rows = self.setting.blocks, dict[str, np.ndarray]()
        for name, values in self.variables(x).items():
            labels = blocks.get("lambda_G" if name == "pi_G" else name)
            rows |= dict(zip(row_names(name, labels), values.reshape(len(x), -1).T, strict=True))
        return rows

    def variables(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Every named quantity, for each row of slots."""
        named = {block: x[:, self.setting.where[block]] for block in self.setting.blocks}
        return named | self.probabilities(x) | {"R_star": self.r_star(x)}
