"""The distributions of durations: latent and infectious periods, and what stands in for them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np

from epimix.utils.types import Array, Estimable, Json, Namespace, Scalar, ScipyDistribution


class Period:
    """The distribution of a duration."""

    mean: float  # or a tensor, or one for each draw, while the period is being estimated
    estimated = False

    def quantile(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """The duration with these tail probabilities. Both are given so that neither is rounded away."""
        raise NotImplementedError

    def tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities below and above ``x``."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        raise NotImplementedError

    def nodes(self, step: float = 1 / 8, reach: float = 3.0) -> tuple[np.ndarray, np.ndarray]:
        """Durations and weights for expectations: the tanh-sinh rule on the probability scale."""
        t = np.arange(-round(reach / step), round(reach / step) + 1) * step
        below, above = 1 / (1 + np.exp(-np.pi * np.sinh(t))), 1 / (1 + np.exp(np.pi * np.sinh(t)))
        x, weight = self.quantile(below, above), np.cosh(t) * below * above
        keep = np.isfinite(x)
        return x[keep], weight[keep] / weight[keep].sum()

    def log_laplace(self, rate: Array, xp: Namespace = np) -> Array:
        """log E[exp(-rate T)], on arrays or tensors."""
        x, weight = self.nodes()
        return xp.log((weight * xp.exp(-rate[..., None] * (x - x.min()))).sum(-1)) - rate * x.min()

    def tilted_mean(self, rate: Array, xp: Namespace = np) -> Array:
        """Minus the slope of `log_laplace`."""
        x, weight = self.nodes()
        tilted = weight * xp.exp(-rate[..., None] * (x - x.min()))
        return (tilted * x).sum(-1) / tilted.sum(-1)

    def record(self) -> dict[str, Json]:
        """Plain values from which `restore_period` makes it again."""
        raise NotImplementedError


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


@dataclass(frozen=True, eq=False, init=False)
class Gamma(Period):
    """A gamma-distributed period.

    Parameters
    ----------
    mean, sd
        Positive numbers, or priors. Given a prior, that parameter is estimated.
    shape
        A number, in place of ``sd``, which is then mean / √shape. With 1, the period is exponential.
    """

    mean: Estimable  # type: ignore[assignment]
    sd: Estimable | None  # None if it follows from an estimated mean

    def __init__(self, *, mean: Estimable, sd: Estimable | None = None, shape: float | None = None) -> None:
        if (sd is None) == (shape is None) or not isinstance(shape, Real | None):
            raise TypeError("em.Gamma takes mean= with either sd= or a number for shape=.")
        for name, value in (("mean", mean), ("sd", sd), ("shape", shape)):
            if isinstance(value, Real) and not 0 < float(value) < np.inf:
                raise ValueError(
                    f"A gamma period's {name} must be positive, not {value}. A plain number is a fixed period."
                )
        if shape is not None and isinstance(mean, Real):
            sd = float(mean) / shape**0.5
        self._shape: float | None
        vars(self).update(mean=mean, sd=sd, _shape=shape)

    def at(self, mean: Array, sd: Array | None) -> Gamma:
        # The period at these values of its parameters.
        return Gamma(mean=mean, sd=mean / self.shape**0.5 if sd is None else sd)

    @property
    def estimated(self) -> bool:  # type: ignore[override]
        """Whether the mean or the sd is unknown."""
        return not (isinstance(self.mean, Real) and isinstance(self.sd, Real))

    @property
    def _moments(self) -> tuple[Scalar, Scalar]:
        # By the time that arithmetic is done, any priors have been replaced by values.
        return cast("Scalar", self.mean), cast("Scalar", self.sd)

    @property
    def shape(self) -> Scalar:
        """The shape parameter, (mean / sd)²."""
        mean, sd = self._moments
        return self._shape or (mean / sd) ** 2

    @property
    def scale(self) -> Scalar:
        """The scale parameter, sd² / mean."""
        mean, sd = self._moments
        return sd**2 / mean

    def quantile(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        from scipy.special import gammainccinv, gammaincinv

        return self.scale * np.where(below < 0.5, gammaincinv(self.shape, below), gammainccinv(self.shape, above))

    def tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import gammainc, gammaincc

        return gammainc(self.shape, x / self.scale), gammaincc(self.shape, x / self.scale)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.gamma(self.shape, self.scale, size)

    def log_laplace(self, rate: Array, xp: Namespace = np) -> Array:
        return -self.shape * xp.log1p(rate * self.scale)

    def tilted_mean(self, rate: Array, xp: Namespace = np) -> Array:
        return self._moments[0] / (1 + rate * self.scale)

    def record(self) -> dict[str, Json]:
        if self.sd is None:
            return {"mean": None, "shape": self._shape}
        return {name: float(v) if isinstance(v := getattr(self, name), Real) else None for name in ("mean", "sd")}

    def __str__(self) -> str:
        parts = (f"{name} {'estimated' if v is None else format(v, '.4g')}" for name, v in self.record().items())
        return "gamma, " + ", ".join(parts)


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
        below = np.concatenate([[0, 1e-9, 1e-6, 1e-4], np.arange(1, 2000) / 2000, [1 - 1e-4, 1 - 1e-6, 1 - 1e-9]])
        return {"edges": self.frozen.ppf(below).tolist(), "masses": np.diff(below).tolist()}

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
    elif hasattr(value, "rvs") and hasattr(value, "isf"):
        period = _from_scipy(cast("ScipyDistribution", value), name)
    else:
        raise TypeError(
            f"{name}= takes a number, a frozen scipy.stats distribution or em.Gamma(mean=, sd=), not {value!r}."
        )
    if period.estimated:
        if known:
            raise ValueError(f"The {name} period must be known here: give em.Gamma numbers, not priors.")
    elif not 0 <= period.mean < np.inf or (period.mean == 0 and name not in ("latent", "incubation")):
        raise ValueError(f"The {name} period must have a positive, finite mean, not {period.mean}.")
    return period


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
        return Discrete(np.array(record["values"]), np.array(record["weights"]), record["label"])
    if "mean" in record:  # an estimated parameter is stored as None
        parts: dict[str, Any] = {name: "estimate" if value is None else value for name, value in record.items()}
        return Gamma(**parts)
    from scipy import stats

    if "edges" in record:
        return Continuous(stats.rv_histogram((record["masses"], record["edges"]), density=False))
    family = getattr(stats, record["scipy"])
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(f"{record['scipy']!r} is not a distribution in scipy.stats.")
    return Continuous(family(*record["args"], **record["kwds"]))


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
