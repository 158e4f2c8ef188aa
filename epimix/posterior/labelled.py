"""The users' own labels on what PyMC computes from an outbreak, and summaries that can be plotted."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from epimix.analysis.analysis import Analysis
from epimix.data import TimedData
from epimix.data.clock import from_time
from epimix.posterior.nested import Groups
from epimix.simulation.replicate import as_value

MOST_BINS = 400


def with_labels(groups: Groups, analysis: Analysis, name: str, alone: bool) -> Groups:
    """Label the variable ``name`` wherever PyMC has put it, and add counts of cases beside its predictive draws."""
    population, start, groups = analysis.population, "" if alone else f"{name}::", dict(groups)
    homes = {f"{start}household": population.household_labels}
    predictive = [group for group in ("posterior_predictive", "prior_predictive") if name in groups.get(group, ())]
    for group in [*predictive, *["observed_data"] * bool(predictive)]:
        stored = groups.get(group, xr.Dataset())
        value = stored[name].to_numpy() if group != "observed_data" else as_value(analysis.data)
        outer = ("chain", "draw")[: value.ndim - 2]
        people = {f"{start}person": population.ids, f"{start}event": list(getattr(analysis.data, "events", ["case"]))}
        found = {name: xr.DataArray(value, people, (*outer, *people))}
        for key, (dim, labels, counts) in _counts(analysis, value).items():
            found[start + key] = xr.DataArray(counts, {start + dim: labels}, (*outer, start + dim))
        groups[group] = _without(stored, name).assign(found)
    if name in groups.get("log_likelihood", ()):
        terms = xr.DataArray(groups["log_likelihood"][name].to_numpy(), homes, ("chain", "draw", *homes))
        groups["log_likelihood"] = _without(groups["log_likelihood"], name).assign({name: terms})
    return groups


def _without(stored: xr.Dataset, name: str) -> xr.Dataset:
    if name not in stored:
        return stored
    rest = stored.drop_vars(name)
    used = {"chain", "draw", *(dim for variable in rest.values() for dim in variable.dims)}
    return rest.drop_vars([dim for dim in stored[name].dims if dim not in used], errors="ignore")


def _counts(analysis: Analysis, value: np.ndarray) -> dict[str, tuple[str, object, np.ndarray]]:
    population, data, rows = analysis.population, analysis.data, value.reshape(-1, *value.shape[-2:])
    case = rows[..., 0] < np.inf if data.timed else rows[..., 0] > 0

    def added(unit: np.ndarray, size: int) -> np.ndarray:
        person, column = np.nonzero(unit >= 0)
        member = csr_array((np.ones(len(person), np.int32), (person, unit[person, column])), (len(population), size))
        return (case @ member).reshape(*value.shape[:-2], size)

    found: dict[str, tuple[str, object, np.ndarray]] = {}
    homes = population.household_labels
    found["cases_by_household"] = "household", homes, added(population.household[:, None], len(homes))
    if population.group_types and analysis.design.closed:
        labels = [str(label) for label in population.group_labels]
        if len(set(labels)) < len(labels):
            labels = [f"{population.group_types[t]} {n}" for t, n in zip(population.type_of_group, labels, strict=True)]
        found["cases_by_group"] = "group", labels, added(population.group.reshape(len(population), -1), len(labels))
    if isinstance(data, TimedData):
        event = "removal" if data.recorded_at == "removal" else "onset"
        seen, step = getattr(data, event), data.resolution or 1.0
        first, last = (
            np.floor(np.nanmin(seen) / step) * step,
            np.nanmax(seen) if data.until is None else np.max(data.until),
        )
        step *= np.ceil(((last - first) / step + 1) / MOST_BINS)
        edges = first + step * np.arange((last - first) // step + 2)
        counts = np.array(
            [np.histogram(times[np.isfinite(times)], edges)[0] for times in rows[..., data.events.index(event)]]
        )
        found["cases_by_day"] = "day", from_time(edges[:-1], data.origin), counts.reshape(*value.shape[:-2], -1)
    return found
