"""Results that carry their own data, assumptions and priors, in memory and in netCDF files.

The posterior's attribute ``epimix`` holds JSON, and the group ``constant_data`` holds the line list.
Nothing in a file is ever run as code: formulas are stored along with their values.
"""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, fields
from functools import cached_property
from importlib.metadata import version
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from epimix import compat
from epimix.closures import Closure
from epimix.compat import Result
from epimix.covariates import Design
from epimix.data import KINDS
from epimix.files import writing
from epimix.inference.layout import Derived, assign, on_scale
from epimix.likelihoods.replicate import as_value
from epimix.likelihoods.setting import DIMS, Setting
from epimix.periods import restore_period
from epimix.population import Population

if TYPE_CHECKING:
    from epimix.inference.parameters import Parameters

FORMAT_VERSION = 1
_ARRAYS = {
    "ids": "person",
    "household": "person",
    "group": "person",
    "household_labels": "household_number",
    "group_labels": "group_number",
    "type_of_group": "group_number",
}
_OPTIONS = ("until", "since", "resolution", "infectious_before", "infectious_after")


def provenance(seed: int, sampler: str) -> dict[str, Any]:
    packages = ("epimix", "pymc", "pytensor", "nutpie", "arviz", "numpy")
    return {"seed": str(seed), "sampler": sampler, "versions": ", ".join(f"{p} {version(p)}" for p in packages)}


def make_result(parameters: Parameters, free: np.ndarray, statistics: xr.Dataset, sampling: dict[str, Any]) -> Result:
    """A result from the free parameters by chain and draw."""
    setting, (chains, draws, _) = parameters.setting, free.shape
    rows = free.reshape(chains * draws, -1)
    x = parameters.layout.slots(rows)
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}

    def dataset(values: dict[str, np.ndarray], dims: dict[str, str], labels: dict[str, Any]) -> xr.Dataset:
        shaped = {
            name: (("chain", "draw", dims.get(name))[: v.ndim + 1], v.reshape(chains, draws, *v.shape[1:]))
            for name, v in values.items()
        }
        return xr.Dataset(shaped, coords | labels)

    dims, names = DIMS | {"parameters": "parameter"}, {"parameter": parameters.names}
    labels = {DIMS[block]: list(labels) for block, labels in setting.blocks.items() if labels is not None}
    posterior = dataset(Derived(setting).variables(x) | {"parameters": rows}, dims, labels | names)
    priors = {name: prior.record() for name, prior in zip(parameters.names, parameters.priors, strict=True)}
    record = {
        "format": FORMAT_VERSION,
        "sampling": sampling,
        **_setting_record(setting),
        "default": parameters.default,
        "shared_group_rate": parameters.shared_group_rate,
        "priors": priors,
        "fixed": {on_scale(s, scale): float(v) for s, (scale, v) in parameters.assigned.items() if isinstance(v, Real)},
    }
    posterior.attrs = provenance(sampling["seed"], sampling["sampler"]) | {
        "likelihood": setting.likelihood,
        "assumptions": "\n".join(f"{name}: {text}" for name, text in setting.describe().items()),
        "priors": "\n".join(f"{name}: {text}" for name, text in parameters.describe().items()),
        "epimix": json.dumps(record),
    }
    return compat.make_result(
        {
            "posterior": posterior,
            "sample_stats": statistics.assign_coords(coords),
            "log_prior": dataset({"parameters": np.column_stack(parameters.log_densities(rows))}, dims, names),
            "observed_data": xr.Dataset({"outbreak": (("person", "event"), as_value(setting.data))}),
            "constant_data": _line_list(setting),
        }
    )


def _setting_record(setting: Setting) -> dict[str, Any]:
    data = setting.data
    options = {
        name: None if (v := getattr(data, name)) is None else float(v) for name in _OPTIONS if hasattr(data, name)
    }
    origin = getattr(data, "origin", None)
    return {
        "kind": data.kind,
        "likelihood": setting.likelihood,
        "options": options | ({"fill_removal": bool(data.fill_removal)} if options else {}),  # type: ignore[attr-defined]
        "origin": origin and origin.isoformat(),
        "source": dict(data.source),
        "group_types": data.population.group_types,
        "immune": data.population.immune,
        "periods": {name: (p := getattr(setting, name)) and p.record() for name in ("latent", "infectious")},
        "designs": {
            name: {"formula": d.formula, "terms": d.terms}
            for name in ("susceptibility", "infectivity")
            if (d := getattr(setting, name))
        },
        "closures": [closure.record() for closure in setting.closures],
    }


def _line_list(setting: Setting) -> xr.Dataset:
    data = setting.data
    arrays: dict[str, Any] = {}
    for name, dim in _ARRAYS.items():
        values = getattr(data.population, name)
        arrays[name] = (dim, values if values.dtype.kind in "iuf" else values.astype(str))
    for name in ("case", "index_case", *getattr(data, "events", ())):
        arrays[name] = ("person", getattr(data, name))
    for name in ("susceptibility", "infectivity"):
        if design := getattr(setting, name):
            arrays[f"{name}_profile"] = ("person", design.profile)
            arrays[f"{name}_matrix"] = ((f"{name}_row", f"{name}_column"), design.matrix)
    return xr.Dataset({name: value for name, value in arrays.items() if len(value[1])}).copy(deep=True)


@dataclass(frozen=True, eq=False)
class Fit:
    """A result, read back."""

    groups: dict[str, xr.Dataset]
    record: dict[str, Any]

    @classmethod
    def of(cls, result: Result) -> Fit:
        groups = compat.groups_of(result)
        if "epimix" not in groups["posterior"].attrs:
            raise ValueError(
                "This needs a result that carries its data and assumptions: one from em.fit, or from em.sample on a "
                "model as em.build_model made it. em.summary and em.correlations take any result."
            )
        record = json.loads(groups["posterior"].attrs["epimix"])
        if record["format"] > FORMAT_VERSION:
            raise ValueError(f"This result has format {record['format']}, from a later epimix. Upgrade to open it.")
        return cls(groups, record)

    @cached_property
    def setting(self) -> Setting:
        record, stored = self.record, self.groups["constant_data"]
        arrays = {name: np.array(stored[name]) if name in stored else np.zeros(0, int) for name in _ARRAYS}
        population = Population(**arrays, group_types=tuple(record["group_types"]), immune=record["immune"])
        kind = KINDS[record["kind"]]
        columns = {f.name: np.array(stored[f.name]) for f in fields(kind) if f.name in stored}
        origin = {"origin": pd.Timestamp(record["origin"])} if record["origin"] else {}
        data = kind(population=population, source=record["source"], **columns, **record["options"], **origin)  # type: ignore[arg-type]

        def design(name: str) -> Design:
            if name not in record["designs"]:
                return Design.none(len(population))
            parts = (np.array(stored[f"{name}_{part}"]) for part in ("matrix", "profile"))
            return Design(record["designs"][name]["formula"], tuple(record["designs"][name]["terms"]), *parts)

        latent, infectious = (p and restore_period(p) for p in record["periods"].values())
        closures = tuple(Closure(**closure) for closure in record["closures"])
        return Setting(
            data, record["likelihood"], latent, infectious, design("susceptibility"), design("infectivity"), closures
        )

    @cached_property
    def free(self) -> np.ndarray:
        """The free parameters, by chain and draw."""
        return self.groups["posterior"]["parameters"].transpose("chain", "draw", ...).to_numpy()

    @cached_property
    def x(self) -> np.ndarray:
        """The slots, with one row a draw."""
        blocks = (self.groups["posterior"][name].transpose("chain", "draw", ...) for name in self.setting.blocks)
        return np.column_stack([block.to_numpy().reshape(self.free[..., 0].size, -1) for block in blocks])

    def thinned(self, draws: int) -> np.ndarray:
        """That many rows of `x`, evenly spaced."""
        if draws < 1:
            raise ValueError(f"draws must be at least 1, not {draws}.")
        return self.x[np.arange(draws) * len(self.x) // draws]

    def has_priors(self) -> bool:
        """Whether the priors can be made again. A compound one can be only in the process that fitted it."""
        from epimix.inference.priors import restore_dist

        return all(restore_dist(prior) is not None for prior in self.record["priors"].values())

    def parameters(self, changes: Any = None) -> Parameters:
        """The priors that were used, with those named in ``changes`` replaced."""
        from epimix.inference.parameters import Parameters, prior_dict
        from epimix.inference.priors import restore_dist

        changes, shared = prior_dict(changes), self.record["shared_group_rate"]
        old: dict[str, Any] = dict(self.record["fixed"])
        for name, prior in self.record["priors"].items():
            # A named set of priors replaces those of all the contact rates.
            if prior["scale"] != "contacts" and not ("default" in changes and name.startswith("lambda_")):
                old[on_scale(name, prior["scale"])] = restore_dist(prior)
        default = changes.pop("default", self.record["default"])
        merged = assign(self.setting, old, "prior name") | assign(self.setting, changes, "prior name")
        given = {on_scale(slot, scale): value for slot, (scale, value) in merged.items()}
        if lost := [name for name, value in given.items() if value is None]:
            raise ValueError(f"The prior for {', '.join(lost)} was too intricate to store. Give it again in priors.")
        return Parameters(self.setting, given | {"default": default}, shared)


def save(idata: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result to a netCDF file, whole or not at all. An existing file is kept unless ``overwrite``."""
    with writing(path, overwrite) as partial:
        xr.DataTree.from_dict(compat.groups_of(idata)).to_netcdf(partial, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Result:
    """Open a saved result: a netCDF file, or the folder that ``epimix fit`` wrote."""
    file = Path(path)
    file = file / "posterior.nc" if file.is_dir() else file
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            result = compat.make_result(compat.groups_of(tree.load()))
    except OSError as error:
        raise OSError(f"{file} is not a whole netCDF file, as em.save and epimix fit write. {error}") from None
    if "epimix" in result.posterior.attrs:
        Fit.of(result)
    return result
