"""Results that carry their own data, assumptions and priors."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from epimix.analysis.analysis import Analysis
from epimix.analysis.free import choices
from epimix.analysis.parameters import QUANTITIES, on_scale, parameter_of
from epimix.data.population import require_positions
from epimix.errors import DataError, listed
from epimix.posterior.format import FORMAT_VERSION, Record, analysis_of, read_record, record_of
from epimix.posterior.hidden import Hidden, HiddenDraws
from epimix.simulation.replicate import as_value
from epimix.theory.derived import Derived
from epimix.utils import compat
from epimix.utils.types import Estimable, Priors, Result

if TYPE_CHECKING:
    from epimix.model.joint_prior import JointPrior


def provenance(seed: object, sampler: object) -> dict[str, str]:
    versions = ", ".join(f"{p} {version(p)}" for p in ("epimix", "pymc", "pytensor", "nutpie", "arviz", "numpy"))
    return {"seed": str(seed), "sampler": str(sampler), "versions": versions}


def make_result(
    joint: JointPrior,
    free: np.ndarray,
    statistics: xr.Dataset,
    sampling: Mapping[str, float | str],
    hidden: HiddenDraws | None = None,
) -> Result:
    """A result from the free parameters by chain and draw."""
    analysis, (chains, draws, _) = joint.analysis, free.shape
    rows, derived = free.reshape(chains * draws, -1), Derived(analysis)
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}

    def dataset(values: Mapping[str, np.ndarray]) -> xr.Dataset:
        variables, labels = {}, dict[str, list[str]]()
        for name, value in values.items():
            dims = ["chain", "draw"]
            if value.ndim > 1:
                dims.append(str(QUANTITIES[name].dim) if name in QUANTITIES else "parameter")
                labels[dims[-1]] = list(derived.labels.get(name) or joint.names)
            variables[name] = (dims, value.reshape(chains, draws, *value.shape[1:]))
        return xr.Dataset(variables, coords | labels)

    counts = {"infections": hidden.infections.ravel()} if hidden else {}
    posterior = dataset(derived.variables(joint.free.vector(rows)) | counts | {"parameters": rows})
    about_analysis, line_list = record_of(analysis)
    record = Record(
        format=FORMAT_VERSION,
        sampling=dict(sampling),
        default=joint.default,
        shared_group_rate=joint.shared_group_rate,
        priors={name: prior.record() for name, prior in zip(joint.names, joint.priors, strict=True)},
        fixed=joint.fixed(),
        **about_analysis,
    )
    posterior.attrs = provenance(sampling["seed"], sampling["sampler"]) | {
        "design": analysis.design.name,
        "likelihood": analysis.likelihood,
        "assumptions": "\n".join(f"{name}: {text}" for name, text in analysis.describe().items()),
        "priors": "\n".join(f"{name}: {text}" for name, text in joint.describe().items()),
        "epimix": json.dumps(record),
    }
    return compat.make_result(
        {
            "posterior": posterior,
            "sample_stats": statistics.assign_coords(coords),
            "log_prior": dataset({"parameters": np.column_stack(joint.log_densities(rows))}),
            "observed_data": xr.Dataset({"outbreak": (("person", "event"), as_value(analysis.data))}),
            "constant_data": line_list,
            **({"histories": hidden.dataset()} if hidden and hidden.histories else {}),
        }
    )


@dataclass(frozen=True, eq=False)
class Fit:
    """A result, read back."""

    groups: dict[str, xr.Dataset]
    record: Record

    @classmethod
    def of(cls, result: Result, var_name: str | None = None) -> Fit:
        groups = compat.groups_of(result)
        if "epimix" not in groups["posterior"].attrs:
            raise ValueError(
                "This needs a result that carries its data and assumptions: one from em.fit, or from em.sample on a "
                "model as em.build_model made it. em.summary and em.correlations take any result."
            )
        return cls(groups, read_record(groups["posterior"].attrs["epimix"], groups["constant_data"]))

    @cached_property
    def analysis(self) -> Analysis:
        return analysis_of(self.record, self.groups["constant_data"])

    @cached_property
    def free(self) -> np.ndarray:
        """The free parameters, by chain and draw."""
        return self.draws("parameters", "parameter", list(self.record["priors"]))

    @cached_property
    def x(self) -> np.ndarray:
        """All the parameters, with one row a draw."""
        parts = (self.draws(name, QUANTITIES[name].dim, labels) for name, labels in self.analysis.labels.items())
        x = np.column_stack([part.reshape(self.free[..., 0].size, -1) for part in parts]).astype(float)
        lower, upper = np.array([QUANTITIES[parameter_of(row)].bounds for row in self.analysis.rows]).T
        if (wrong := ~(np.isfinite(x) & (lower <= x) & (x <= upper)).all(0)).any():
            raise DataError(f"Some draws of {listed(np.array(self.analysis.rows)[wrong])} are missing or out of range.")
        return x

    def check(self) -> None:
        """Refuse a result whose parts do not fit together."""
        people, routes, stored = len(self.analysis.population), len(self.analysis.routes), self.groups.get("histories")
        for name, most in (("infector", people), ("route", routes), ("infected", 2), ("infection", 0)):
            if stored is not None and name in stored:
                values = stored[name].transpose("person", "history").to_numpy()
                numbers = (
                    values.astype(int) if values.dtype == bool else values if most else np.zeros(values.shape, int)
                )
                require_positions(name, numbers, people, -1, most or 1, most_dimensions=2)

    def draws(self, name: str, dim: str | None, labels: Sequence[str] | None, group: str = "posterior") -> np.ndarray:
        """A variable by chain, draw and label, in whatever order the result now has them."""
        variable = self.groups[group][name]
        variable = variable.expand_dims([d for d in ("chain", "draw") if d not in variable.dims])
        if labels is not None:
            if dim not in variable.dims or not set(labels) <= set(variable[dim].to_numpy()):
                raise ValueError(f"This needs all of {name} ({listed(labels)}), and some were taken out of the result.")
            variable = variable.sel({dim: list(labels)})
        return variable.transpose("chain", "draw", ...).to_numpy()

    @cached_property
    def hidden(self) -> HiddenDraws | None:
        """What was drawn of the infections that nobody recorded, for the draws that the result still has."""
        if "infections" not in self.groups["posterior"]:
            return None
        self.check()
        return HiddenDraws.of(
            self.draws("infections", None, None), self.groups["posterior"], self.groups.get("histories")
        )

    def kept(self, draws: int) -> list[tuple[np.ndarray, Hidden]]:
        """Up to that many of the stored histories, evenly spaced, each with its row of `x`."""
        stored = list(self.hidden.histories.items()) if self.hidden else []
        if not stored:
            raise ValueError(
                "This needs the hidden infections, which are stored for only some draws, and none of those is left in "
                "this result. Use the whole of it."
            )
        x, count = self.x.reshape(*self.free.shape[:2], -1), len(self.thinned(min(draws, len(stored))))
        return [(x[stored[k][0]], stored[k][1]) for k in np.arange(count) * len(stored) // count]

    def thinned(self, draws: int) -> np.ndarray:
        """That many rows of `x`, evenly spaced."""
        if draws < 1:
            raise ValueError(f"draws must be at least 1, not {draws}.")
        return self.x[np.arange(draws) * len(self.x) // draws]

    def has_priors(self) -> bool:
        """Whether the priors can be made again. A compound one can be only in the process that fitted it."""
        from epimix.model.priors import restore_dist

        return all(restore_dist(prior) is not None for prior in self.record["priors"].values())

    def joint_prior(self, priors: Priors = None) -> JointPrior:
        """The priors that were used, with those named in ``priors`` replaced."""
        from epimix.model.joint_prior import JointPrior, prior_dict
        from epimix.model.priors import restore_dist

        changes, old = prior_dict(priors), dict[str, Estimable](self.record["fixed"])
        for name, prior in self.record["priors"].items():
            # A named set of priors replaces those of all the contact rates.
            if prior["scale"] != "contacts" and not ("default" in changes and name.startswith("lambda_")):
                old[on_scale(name, prior["scale"])] = restore_dist(prior)
        default = changes.pop("default", self.record["default"])
        merged = choices(self.analysis, old, "prior name") | choices(self.analysis, changes, "prior name")
        given = {on_scale(row, scale): value for row, (scale, value) in merged.items()}
        if lost := [name for name, value in given.items() if value is None]:
            raise ValueError(f"The prior for {', '.join(lost)} was too intricate to store. Give it again in priors.")
        return JointPrior(self.analysis, given | {"default": default}, self.record["shared_group_rate"])
