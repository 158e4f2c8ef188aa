"""A result, read back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from epimix.analysis.analysis import Analysis
from epimix.analysis.free import choices
from epimix.analysis.parameters import QUANTITIES, on_scale, parameter_of
from epimix.data.population import require_positions
from epimix.errors import DataError, listed
from epimix.posterior.diagnostics import by_chain_and_draw
from epimix.posterior.format import Record, analysis_of, read_record
from epimix.posterior.hidden import Hidden, HiddenDraws
from epimix.posterior.nested import select
from epimix.utils import compat
from epimix.utils.types import Estimable, Priors, Result

if TYPE_CHECKING:
    from epimix.model.joint_prior import JointPrior


@dataclass(frozen=True, eq=False)
class Fit:
    """A result, read back."""

    groups: dict[str, xr.Dataset]
    record: Record

    @classmethod
    def of(cls, result: Result, var_name: str | None = None) -> Fit:
        groups = select(compat.groups_of(result), var_name)
        if "epimix" not in groups["posterior"].attrs:
            raise ValueError(
                "This needs a result that carries its data and assumptions: one from em.fit or em.sample. After "
                "another sampler, use em.from_pymc(idata, model). em.summary and em.correlations take any result."
            )
        return cls(groups, read_record(groups["posterior"].attrs["epimix"], groups["constant_data"]))

    @cached_property
    def analysis(self) -> Analysis:
        return analysis_of(self.record, self.groups["constant_data"])

    @cached_property
    def result(self) -> Result:
        """This outbreak's part of the result."""
        return compat.make_result(self.groups)

    @cached_property
    def names(self) -> list[str]:
        """The free parameters; in a model that the user wrote, those that vary."""
        return list(self.record["priors"] or map(str, self.groups["posterior"]["parameter"].to_numpy()))

    @cached_property
    def free(self) -> np.ndarray:
        """The free parameters, by chain and draw."""
        return self.draws("parameters", "parameter", self.names)

    @cached_property
    def x(self) -> np.ndarray:
        """All the parameters, with one row a draw."""
        parts = (self.draws(name, QUANTITIES[name].dim, labels) for name, labels in self.analysis.labels.items())
        x = np.column_stack([part.reshape(int(np.prod(self.free.shape[:2])), -1) for part in parts]).astype(float)
        lower, upper = np.array([QUANTITIES[parameter_of(row)].bounds for row in self.analysis.rows]).T
        if (wrong := ~(np.isfinite(x) & (lower <= x) & (x <= upper)).all(0)).any():
            raise DataError(f"Some draws of {listed(np.array(self.analysis.rows)[wrong])} are missing or out of range.")
        return x

    def check(self) -> None:
        """Refuse a result whose parts do not fit together."""
        people, routes, stored = len(self.analysis.population), len(self.analysis.routes), self.groups.get("histories")
        for name, most in (
            ("infector", people),
            ("route", routes),
            ("infected", 2),
            ("missed", 2),
            ("infection", 0),
            ("start", 0),
            ("stop", 0),
        ):
            if stored is not None and name in stored:
                values = stored[name].transpose("person", "history").to_numpy()
                numbers = (
                    values.astype(int) if values.dtype == bool else values if most else np.zeros(values.shape, int)
                )
                require_positions(name, numbers, people, -1, most or 1, most_dimensions=2)

    def draws(self, name: str, dim: str | None, labels: Sequence[str] | None, group: str = "posterior") -> np.ndarray:
        """A variable by chain, draw and label, in whatever order the result now has them."""
        if name not in self.groups[group]:
            raise ValueError(f"This needs {name}, which was taken out of the result.")
        variable = self.groups[group][name]
        variable = variable.drop_vars(name) if name in variable.coords else variable
        variable = by_chain_and_draw(
            variable.expand_dims([dim] * (dim in variable.coords and dim not in variable.dims))
        )
        if labels is not None:
            if dim not in variable.dims or not set(labels) <= set(variable[dim].to_numpy()):
                raise ValueError(f"This needs all of {name} ({listed(labels)}), and some were taken out of the result.")
            variable = variable.sel({dim: list(labels)})
        return variable.to_numpy()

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

    def prior_draws(self, size: int) -> np.ndarray:
        """Draws of `x` from the priors."""
        if not self.record.get("own_model"):
            return self.joint_prior().spread(size)
        if "prior_draws" not in self.groups["constant_data"]:
            raise ValueError("This model's priors cannot be drawn from, since it has a pm.Potential or a flat prior.")
        return self.groups["constant_data"]["prior_draws"].to_numpy()

    def has_priors(self) -> bool:
        """Whether the priors can be made again. Those of the user's own model cannot, nor compound ones in format 1."""
        from epimix.model.priors import restore_dist

        return bool(self.record["priors"]) and all(
            restore_dist(prior) is not None for prior in self.record["priors"].values()
        )

    def joint_prior(self, priors: Priors = None) -> JointPrior:
        """The priors that were used, with those named in ``priors`` replaced."""
        from epimix.model.joint_prior import JointPrior, prior_dict
        from epimix.model.priors import restore_dist

        if self.record.get("own_model"):
            raise ValueError(
                "This needs the priors of a model from em.build_model. Those of a model that you wrote or changed are "
                "in its code, which a result does not store: change them there, and sample again."
            )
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
