"""Each parameter as a PyMC variable, under its own name and with its own prior."""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from epimix.analysis.distributions import Gamma, Period
from epimix.analysis.parameters import PROBABILITIES, QUANTITIES, from_scale, is_probability, to_scale
from epimix.analysis.periods import is_fixed
from epimix.model.joint_prior import PriorLayout
from epimix.model.priors import Prior
from epimix.model.tensors import Call, DistributionVariable
from epimix.model.transform import OFF_RIDGE, Straightening, spans
from epimix.theory.derived import Derived
from epimix.utils import compat
from epimix.utils.types import Tensor

# Each comes after what its prior depends on.
_ORDER = {"infectious_mean": -1, "infectious_sd": -1, "group_ratio": 1}


def add_parameters(layout: PriorLayout) -> dict[str, Tensor]:
    """Add the parameters, and what follows from them, to the model in context."""
    model, analysis = pm.modelcontext(None), layout.joint.analysis
    derived, values = Derived(analysis), dict[str, Tensor]()
    dims = {name: labels and QUANTITIES[name].dim for name, labels in derived.labels.items()}
    for name, labels in derived.labels.items():
        if labels is not None:
            if (own := model.coords.get(dims[name])) is not None and tuple(own) != labels:
                raise ValueError(
                    f"The model's {dims[name]} are {own}, and these data's are {labels}. Leave that "
                    "coordinate out or, for other data, give em.OutbreakLikelihood rates of your own."
                )
            model.add_coord(dims[name], list(labels))
    for name in sorted(analysis.labels, key=lambda name: _ORDER.get(name, 0)):
        if name == "group_ratio":
            score = pm.Normal("group_score", dims=dims[name])
            values[name] = pm.Deterministic(name, pt.exp(values["group_sd"] * score), dims=dims[name])
        else:
            values[name] = _Block(layout, name, values).add()
    values = {name: values[name] for name in analysis.labels}
    x = pt.concatenate([pt.atleast_1d(value) for value in values.values()])
    following = {
        name: value
        for name, value in derived.probabilities(x, pt, values).items()
        if model.name_for(name) not in model.named_vars
    }
    if varying := analysis.assumptions.varying:
        following["group_rate"] = x[analysis.rows.index(f"lambda_G[{varying}]")] * values["group_ratio"]
    if analysis.has_r_star:
        r_star = Call(derived.r_star_at, len(analysis.population.outbreak_labels) or 1)(x)
        following["R_star"] = r_star if dims["R_star"] else r_star[0]
    for name, value in following.items():
        remedy = (
            f"Fix it with priors={{{name!r}: ...}} in em.build_model, or act on its rate"
            if is_probability(name)
            else "Act on the rates"
        )
        message = f"{name} only follows from the rates, so pm.do and pm.observe could change nothing else. {remedy}."
        for variable in (pm.Deterministic(name, value, dims=dims[name]), value):  # pm.observe asks the second
            compat.refuse_conditioning(variable, message)
    return values


class _Block:
    """One parameter, with all its labels. Where no PyMC distribution says what its priors do, this is that."""

    def __init__(self, layout: PriorLayout, name: str, earlier: dict[str, Tensor]) -> None:
        self.layout, self.name, joint = layout, name, layout.joint
        self.analysis, self.dim = joint.analysis, joint.analysis.labels[name] and QUANTITIES[name].dim
        index, self.fixed = (part[self.analysis.where[name]] for part in (joint.free.index, joint.free.fixed))
        self.shape, self.own = np.shape(index), np.unique(index[index >= 0])
        self.index = np.atleast_1d(np.where(index >= 0, np.searchsorted(self.own, index), -1))
        self.priors = [joint.priors[k] for k in self.own]
        scaled = any(prior.scale != name for prior in self.priors)
        self.moments = [value for key, value in earlier.items() if key.startswith("infectious_") and scaled]

    def _period(self, moments: list[Tensor] | list[float]) -> Period:
        if not moments:
            return self.analysis.period("infectious") if self.name in PROBABILITIES else None  # type: ignore[return-value]
        return self.analysis.assumptions.given(
            "infectious", dict(zip(("infectious_mean", "infectious_sd"), moments, strict=False))
        )  # type: ignore[return-value, arg-type]

    def add(self) -> Tensor:
        model, dims = pm.modelcontext(None), (self.dim,) if self.dim else None
        if not self.priors:
            return pm.Deterministic(self.name, pt.as_tensor(np.asarray(self.fixed)), dims=dims)
        period, scale, native = self._period(self.moments), self.priors[0].scale, self._native()
        span, joint = spans(self.layout)[:, self.own], self.layout.joint
        ends, tied = (joint.lower[self.own], joint.width[self.own]), (span[1] > OFF_RIDGE).any()
        if native is None:
            op = DistributionVariable(self, self._in_words())
            variable = compat.call_random(op, pt.stack(self.moments) if self.moments else np.zeros(0))
            transform = Straightening(*span, *ends, self.index, np.atleast_1d(self.fixed), 0.0, len(self.shape))
            return model.register_rv(variable, self.name, dims=dims, default_transform=transform)
        options = {}
        # PyMC's own transform may not know where a truncated prior starts.
        if not is_probability(scale) and (tied or isinstance(native.owner.op, pm.SymbolicRandomVariable)):
            options["default_transform"] = Straightening(*span, *ends, self.index, self.index)
        elif scale in ("pi_G", "pi_C") and tied and not self.moments:
            options["default_transform"] = Straightening(*span, *ends, self.index, self.index, period.mean)
        variable = model.register_rv(native, scale if is_probability(scale) else self.name, dims=dims, **options)
        if not is_probability(scale):
            return variable
        if scale != "p_H":
            return pm.Deterministic(self.name, -pt.log(variable) / period.mean, dims=dims)
        hazard = -pt.log1p(-variable)
        rate = pt.expm1(hazard / period.shape) / period.scale if isinstance(period, Gamma) else hazard / period.mean
        return pm.Deterministic(self.name, rate)

    def _in_words(self) -> str:
        def one(k: int, fixed: float) -> str:
            if k < 0:
                return f"{fixed:g}"
            prior = self.priors[k]
            return {self.name: "", "contacts": "(1 / mean period) × "}.get(prior.scale, f"{prior.scale} ~ ") + str(
                prior
            )

        texts = [one(k, fixed) for k, fixed in zip(self.index, np.atleast_1d(self.fixed), strict=True)]
        if not self.shape or len(self.priors) < (self.index >= 0).sum():
            return f"[{texts[0]}{', shared' * bool(self.shape)}]"
        labels = self.analysis.labels[self.name] or ()
        return f"[{'; '.join(f'{label}: {text}' for label, text in zip(labels, texts, strict=True))}]"

    def _native(self) -> Tensor | None:
        first, period = self.priors[0], self._period(self.moments)
        if len(self.priors) < len(self.index) or any(p.given is None or p.scale != first.scale for p in self.priors):
            return None
        if first.scale == "p_H" and not (is_fixed(period) or isinstance(period, Gamma)):
            return None
        if first.scale == "contacts":
            return pm.Exponential.dist(scale=first.numbers[0] / period.mean, size=self.shape)
        if len({(str(prior), *prior.numbers) for prior in self.priors}) == 1 and not first.given.ndim:  # type: ignore[union-attr]
            return change_dist_size(first.given, self.shape)
        if len({type(prior.dist.owner.op) for prior in self.priors}) > 1 or isinstance(
            first.dist.owner.op, pm.SymbolicRandomVariable
        ):
            return None
        numbers = np.array([prior.numbers for prior in self.priors]).T
        return compat.call_random(first.dist.owner.op, *(column.reshape(self.shape) for column in numbers))

    def logp(self, value: Tensor, x: Tensor) -> Tensor:
        period, total = self._period([x[k] for k in range(len(self.moments))]), pt.zeros((), "float64")
        for k, prior in enumerate(self.priors):
            own = value[..., np.argmax(self.index == k)] if self.shape else value
            scaled, slope = to_scale(prior.scale, own, period, pt) if period else (own, 0.0)
            total = total + prior.logp(scaled) + slope
        return total

    def draw(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        def one(prior: Prior) -> np.ndarray:
            return from_scale(prior.scale, prior.quantile(rng.random()), self._period(list(x)))

        return self._whole(np.array([one(prior) for prior in self.priors]))

    def support_point(self) -> Tensor:
        return pt.as_tensor(self._whole(self.layout.start[self.own]))

    def _whole(self, free: np.ndarray) -> np.ndarray:
        return np.where(self.index >= 0, free[self.index], self.fixed).reshape(self.shape)
