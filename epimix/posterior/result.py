"""Making results that carry their own data, assumptions and priors."""

from __future__ import annotations

import json
from collections.abc import Mapping
from importlib.metadata import version

import numpy as np
import xarray as xr

from epimix.analysis.analysis import Analysis
from epimix.analysis.parameters import QUANTITIES
from epimix.model.joint_prior import JointPrior
from epimix.posterior.format import FORMAT_VERSION, Record, record_of
from epimix.posterior.hidden import HiddenDraws
from epimix.simulation.replicate import as_value
from epimix.theory.derived import Derived


def provenance(seed: object, sampler: object) -> dict[str, str]:
    versions = ", ".join(f"{p} {version(p)}" for p in ("epimix", "pymc", "pytensor", "nutpie", "arviz", "numpy"))
    return {"seed": str(seed), "sampler": str(sampler), "versions": versions}


def result_groups(
    analysis: Analysis,
    joint: JointPrior | None,
    x: np.ndarray,
    sampling: Mapping[str, float | str],
    hidden: HiddenDraws | None = None,
) -> dict[str, xr.Dataset]:
    """From ``x`` by chain and draw. A model that the user wrote has no ``joint`` prior."""
    (chains, draws, _), derived, rows = x.shape, Derived(analysis), x.reshape(-1, x.shape[-1])
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    variables, labels = {}, dict[str, list[str]]()
    for name, value in (
        derived.variables(rows) | ({"infections": hidden.infections.ravel()} if hidden else {})
    ).items():
        dims = ["chain", "draw", *[str(QUANTITIES[name].dim)] * (value.ndim > 1)]
        labels |= {dims[-1]: list(derived.labels[name] or ())} if value.ndim > 1 else {}
        variables[name] = (dims, value.reshape(chains, draws, *value.shape[1:]))
    about_analysis, line_list = record_of(analysis)
    record = Record(
        format=FORMAT_VERSION,
        sampling=dict(sampling),
        default=joint.default if joint else "paper",
        shared_group_rate=bool(joint and joint.shared_group_rate),
        priors={name: prior.record() for name, prior in zip(joint.names, joint.priors, strict=True)} if joint else {},
        fixed=joint.fixed() if joint else {},
        own_model=joint is None,
        **about_analysis,
    )
    attributes = provenance(sampling["seed"], sampling["sampler"]) | {
        "design": analysis.design.name,
        "likelihood": analysis.likelihood,
        "assumptions": "\n".join(f"{name}: {text}" for name, text in analysis.describe().items()),
        "priors": "\n".join(f"{name}: {text}" for name, text in (joint.describe() if joint else {}).items()),
        "epimix": json.dumps(record),
    }
    groups = {
        "posterior": xr.Dataset(variables, coords | labels, attributes),
        "observed_data": xr.Dataset({"outbreak": (("person", "event"), as_value(analysis.data))}),
        "constant_data": line_list,
        **({"histories": hidden.dataset()} if hidden and hidden.histories else {}),
    }
    if joint:
        free, dims = x[..., joint.free.place], ["chain", "draw", "parameter"]
        # As a coordinate, it follows any slicing, and ArviZ does not show each rate twice.
        groups["posterior"] = groups["posterior"].assign_coords(parameter=joint.names, parameters=(dims, free))
        if joint.groups:  # PyMC's own functions need every free variable
            posterior = groups["posterior"]
            posterior["group_score"] = posterior["group_ratio"].pipe(np.log) / posterior["group_sd"].clip(1e-300)
        densities = np.stack(joint.log_densities(free), axis=-1)
        groups["log_prior"] = xr.Dataset({"parameters": (dims, densities)}, coords | {"parameter": joint.names})
    return groups
