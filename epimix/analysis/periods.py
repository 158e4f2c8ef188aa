"""The distributions of durations: latent and infectious periods, and what stands in for them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np

from epimix.analysis.distributions import FAMILIES, Gamma, Period
from epimix.utils.types import Json, ScipyDistribution

_BANDS = np.concatenate([[0, 1e-9, 1e-6, 1e-4], np.arange(1, 2000) / 2000, [1 - 1e-4, 1 - 1e-6, 1 - 1e-9]])


@dataclass(frozen=True, eq=False)
class Discrete(Period):
    """A period that takes a few values, in rising order; a fixed period takes one."""

    values: np.ndarray
    weights: np.ndarray
    label: str = "discrete"

    @property
    def mean(self) -> float:  # type: ignore[override]
        return float(self.values @ self.weights)

    def quantile(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.weights.cumsum()[:-1], below)]

    def tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place = np.searchsorted(self.values, x, side="right")
        return np.append(0, self.weights.cumsum())[place], np.append(self.weights[::-1].cumsum()[::-1], 0)[place]

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.values.copy() if len(self.values) == 1 else rng.choice(self.values, size, p=self.weights)

    def nodes(self, step: float = 0, reach: float = 0) -> tuple[np.ndarray, np.ndarray]:
        return self.values, self.weights

    def record(self) -> dict[str, Json]:
        return {"values": self.values.tolist(), "weights": self.weights.tolist(), "label": self.label}

    def __str__(self) -> str:
        if self.label == "weights":
            return f"weights {', '.join(f'{w:.3g}' for w in self.weights)}, from day {self.values[0]:g}"
        return f"fixed, {self.mean:.4g}" if is_fixed(self) else f"{self.label}, mean {self.mean:.4g}"


@dataclass(frozen=True, eq=False)
class Continuous(Period):
    """A frozen continuous distribution from scipy.stats."""

    frozen: ScipyDistribution
    _rules: dict[tuple[float, float], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, repr=False)

    def nodes(self, step: float = 1 / 8, reach: float = 3.0) -> tuple[np.ndarray, np.ndarray]:
        if (step, reach) not in self._rules:
            self._rules[step, reach] = super().nodes(step, reach)
        return self._rules[step, reach]

    @cached_property
    def mean(self) -> float:  # type: ignore[override]
        return float(self.frozen.mean())

    def quantile(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        left = below < 0.5
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            x = np.where(left, self.frozen.ppf(below), self.frozen.isf(above))
            wrong = ~(abs(np.where(left, *self.tails(x)) / np.minimum(below, above) - 1) < 1e-10)
            # Some of SciPy's quantile functions fail far out in the tails, where its distribution functions hold.
            low, high = np.full((2, wrong.sum()), [[-700.0], [700.0]])
            for _ in range(64 * wrong.any()):
                middle = (low + high) / 2
                under, over = self.tails(np.exp(middle))
                short = np.where(left[wrong], under < below[wrong], over > above[wrong])
                low, high = np.where(short, middle, low), np.where(short, high, middle)
        x[wrong] = np.exp(high)
        return x

    def tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.frozen.cdf(x), self.frozen.sf(x)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.frozen.rvs(size, random_state=rng)

    def record(self) -> dict[str, Json]:
        from scipy import stats

        family = getattr(self.frozen, "dist", None)
        if isinstance(family, stats.rv_continuous) and type(family) is type(vars(stats).get(family.name)):
            options = {name: float(value) for name, value in self.frozen.kwds.items()}
            return {"scipy": family.name, "args": [float(a) for a in self.frozen.args], "kwds": options}
        # A user's own class cannot be named in a file, so it is stored as a fine histogram.
        return {"edges": self.frozen.ppf(_BANDS).tolist(), "masses": np.diff(_BANDS).tolist()}

    def __str__(self) -> str:
        return f"{self.record().get('scipy', 'custom')}, mean {self.mean:.4g}, sd {self.frozen.std():.4g}"


@dataclass(frozen=True, eq=False)
class Shortened(Period):
    """What is left of a period after taking away ``by``, given that it is at least that long."""

    whole: Period
    by: float

    @property
    def estimated(self) -> bool:  # type: ignore[override]
        return self.whole.estimated

    @cached_property
    def lost(self) -> tuple[float, float]:
        """The chances that the whole period is too short, and that it is not."""
        below, above = self.whole.tails(np.array([self.by]))
        return below[0], above[0]

    @cached_property
    def mean(self) -> float:  # type: ignore[override]
        return float(np.dot(*self.nodes()))

    def quantile(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        lost, kept = self.lost
        return (self.whole.quantile(lost + below * kept, above * kept) - self.by).clip(0)

    def tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (below, above), (lost, kept) = self.whole.tails(x + self.by), self.lost
        return (below - lost) / kept, above / kept

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        below = rng.random(size)
        return self.quantile(below, 1 - below)

    def __str__(self) -> str:
        return f"{self.whole}, less {self.by:g}"


PeriodLike: TypeAlias = "float | Period | ScipyDistribution"


def shortened(period: Period, by: float) -> Period:
    """The latent period, from an incubation period whose last ``by`` are infectious."""
    if not by:
        return period
    if not period.estimated and share_below(period, by) > 0.999:
        raise ValueError(f"incubation= ({period}) is shorter than infectious_before= ({by:g}). Lengthen it.")
    if isinstance(period, Discrete):
        kept = period.values >= by
        return Discrete(period.values[kept] - by, period.weights[kept] / period.weights[kept].sum())
    return Shortened(period, by)


def share_below(period: Period, length: float) -> float:
    return float(period.tails(np.array([length * (1 - 1e-12)]))[0][0])


def as_weights(given: object, name: str, first: int) -> Discrete:
    """Weights for the days from ``first`` on, scaled to sum to 1."""
    try:
        weights = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.array(np.nan)
    if weights.ndim != 1 or not ((weights >= 0) & (weights < np.inf)).all() or not weights.any():
        raise ValueError(
            f"{name}= takes a distribution, or weights for days {first}, {first + 1}, ... that are at least 0 and "
            f"not all 0; not {given!r}."
        )
    return Discrete(first + np.arange(len(weights), dtype=float), weights / weights.sum(), "weights")


def fixed(length: float) -> Discrete:
    return Discrete(np.array([float(length)]), np.ones(1))


def is_fixed(period: Period | None) -> bool:
    return isinstance(period, Discrete) and len(period.values) == 1


def as_period(value: object, name: str, known: bool = False) -> Period:
    """Read the ``latent=`` or ``infectious=`` argument; ``known`` refuses one with unknown parameters."""
    if isinstance(value, Period):
        period = value
    elif isinstance(value, Real):
        period = fixed(float(value))
    elif hasattr(value, "to_pymc") and hasattr(value, "is_frozen"):
        period = _from_scipy(_from_preliz(value, name), name)
    elif hasattr(value, "rvs") and hasattr(value, "isf"):
        period = _from_scipy(cast("ScipyDistribution", value), name)
    else:
        raise TypeError(
            f"{name}= takes a number, em.Gamma(mean=, sd=), em.LogNormal, em.Weibull, or a frozen distribution from "
            f"scipy.stats or PreliZ; not {value!r}."
        )
    if period.estimated:
        if known:
            raise ValueError(f"The {name} period must be known here: give em.Gamma numbers, not priors.")
    elif not 0 <= period.mean < np.inf or (period.mean == 0 and name not in ("latent", "incubation")):
        raise ValueError(f"The {name} period must have a positive, finite mean, not {period.mean}.")
    return period


def _from_preliz(given: Any, name: str) -> ScipyDistribution:  # noqa: ANN401 - PreliZ is not a dependency
    from scipy import stats

    if not given.is_frozen:
        raise ValueError(f"The PreliZ distribution for {name}= needs its parameters, as in Gamma(mu=2, sigma=1).")
    with suppress(NotImplementedError, AttributeError, KeyError, TypeError, ValueError):
        frozen = given.to_scipy()
        if np.allclose([frozen.mean(), frozen.std()], [given.mean(), given.std()], rtol=1e-6):
            return frozen
    if given.kind == "discrete":
        values = np.arange(given.support[0], min(given.support[1], given.ppf(1 - 1e-12)) + 1)
        return stats.rv_discrete(values=(values, given.pdf(values) / given.pdf(values).sum()))
    return stats.rv_histogram((np.diff(_BANDS), given.ppf(_BANDS)), density=False)


def _from_scipy(frozen: ScipyDistribution, name: str) -> Period:
    low = frozen.support()[0]
    if not low >= 0:
        raise ValueError(f"The {name} period can be as low as {low}. Use a distribution on positive values.")
    if hasattr(frozen, "pmf"):
        table = getattr(frozen, "dist", frozen)
        values = table.xk + (low - table.xk[0]) if hasattr(table, "xk") else np.arange(low, frozen.isf(1e-15) + 1)
        weights = frozen.pmf(values)
        return Discrete(values[weights > 0].astype(float), weights[weights > 0] / weights.sum())
    if low == 0 and getattr(getattr(frozen, "dist", None), "name", "") in ("gamma", "expon", "erlang", "chi2"):
        return Gamma(mean=float(frozen.mean()), sd=float(frozen.std()))
    return Continuous(frozen)


def restore_period(record: Mapping[str, Any]) -> Period:
    if "values" in record:
        values, weights = (np.array(record[name], dtype=float) for name in ("values", "weights"))
        if (
            values.ndim != 1
            or values.shape != weights.shape
            or not ((values >= 0) & (values < np.inf) & (weights >= 0)).all()
            or not np.isclose(weights.sum(), 1)
        ):
            raise ValueError("A period's values and weights are not a distribution.")
        return Discrete(values, weights, str(record["label"]))
    if "mean" in record:  # an estimated parameter is stored as None
        parts: dict[str, Any] = {name: "estimate" if value is None else value for name, value in record.items()}
        return FAMILIES[parts.pop("family", "gamma")](**parts)
    from scipy import stats

    if "edges" in record:
        return Continuous(stats.rv_histogram((record["masses"], record["edges"]), density=False))
    family = getattr(stats, record["scipy"])
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(f"{record['scipy']!r} is not a distribution in scipy.stats.")
    return as_period(family(*map(float, record["args"]), **record["kwds"]), "latent")


def observed_period(durations: np.ndarray, ended: np.ndarray) -> Discrete:
    """The Kaplan-Meier distribution of durations, of which only some have ``ended``."""
    done = durations[ended]
    if np.ptp(done) <= 1e-9 * done.max() and durations.max() <= done.max() * (1 + 1e-9):
        return fixed(float(f"{done.mean():.12g}"))
    order = np.lexsort((~ended, durations))
    hazard = ended[order] / np.arange(len(order), 0, -1)
    hazard[-1] = 1  # whatever outlasts the observation is put at the longest duration seen
    mass = hazard * np.append(1, np.cumprod(1 - hazard)[:-1])
    values, inverse = np.unique(durations[order][mass > 0], return_inverse=True)
    return Discrete(*_condensed(values, np.bincount(inverse, mass[mass > 0])), "as observed")


def _condensed(values: np.ndarray, weights: np.ndarray, bands: int = 32) -> tuple[np.ndarray, np.ndarray]:
    """At most two values for each band of probability, keeping the band's first three moments."""
    if len(values) <= 2 * bands:
        return values, weights
    band = np.unique(np.minimum((weights.cumsum() * bands).astype(int), bands - 1), return_inverse=True)[1]
    mass = np.bincount(band, weights)
    mean = np.bincount(band, weights * values) / mass
    variance, third = (np.bincount(band, weights * (values - mean[band]) ** k) / mass for k in (2, 3))
    lean = third / np.maximum(variance, 1e-300) / 2
    spread = np.maximum(np.sqrt(variance + lean**2), 1e-300)
    upper = (1 - lean / spread) / 2
    nodes = np.column_stack([mean + lean - spread, mean + lean + spread]).ravel().clip(0)
    return nodes, np.column_stack([mass * (1 - upper), mass * upper]).ravel().clip(0)
