"""An outbreak's result, kept inside that of a model that the user wrote, clear of all their names."""

from __future__ import annotations

import numpy as np
import xarray as xr

from epimix.analysis.parameters import PARAMETERS, QUANTITIES, is_headline, parameter_of
from epimix.errors import listed, unknown
from epimix.posterior.diagnostics import by_chain_and_draw, dataset_rows

Groups = dict[str, xr.Dataset]
_KEPT = ("constant_data", "histories")


def outbreak_names(groups: Groups) -> list[str]:
    return [name.removesuffix("::epimix") for name in groups["posterior"].attrs if name.endswith("::epimix")]


def _prefixed(dataset: xr.Dataset, name: str) -> xr.Dataset:
    return dataset.rename({old: f"{name}::{old}" for old in {*dataset.variables, *dataset.dims} - {"chain", "draw"}})


def nest(groups: Groups, own: Groups, name: str, alone: bool) -> Groups:
    """Add an outbreak's ``own`` groups, and show what the posterior lacks: under plain names if it is ``alone``."""
    posterior, rows = groups["posterior"], dataset_rows(own["posterior"])
    shown = own["posterior"].drop_attrs().assign_coords(chain=posterior["chain"], draw=posterior["draw"])
    for key, variable in shown.items():
        dim = variable.dims[-1]
        clash = (
            dim in posterior.dims
            and variable.ndim > 2
            and set(posterior[dim].to_numpy()) != set(variable[dim].to_numpy())
        )
        if alone and not clash:
            posterior = posterior if key in posterior else posterior.assign({key: variable})
        elif key not in PARAMETERS:
            posterior = posterior.assign(_prefixed(variable.to_dataset(), name).data_vars)
    tables = {f"{name}::values": (f"{name}::row", list(rows))}
    if alone and not {"parameter", "parameters"} & {*posterior.variables, *posterior.dims}:
        tables["parameters"] = "parameter", _moving(rows)
    for key, (dim, labels) in tables.items():
        if labels:
            table = np.stack([rows[label] for label in labels], axis=-1).astype(float)
            posterior = posterior.assign_coords({dim: labels, key: (("chain", "draw", dim), table)})
    merged = {"posterior": posterior.assign_attrs({f"{name}::{k}": text for k, text in own["posterior"].attrs.items()})}
    for group in _KEPT:
        if group in own:
            merged[group] = groups.get(group, xr.Dataset()).assign(_prefixed(own[group], name).data_vars)
    return groups | merged


def _moving(rows: dict[str, np.ndarray]) -> list[str]:
    return [
        row for row, draws in rows.items() if parameter_of(row) in PARAMETERS and is_headline(row) and np.ptp(draws)
    ]


def select(groups: Groups, var_name: str | None) -> Groups:
    """One outbreak's groups, as `fit` would have made them. The result of a built model is that already."""
    if not (names := outbreak_names(groups)):
        if var_name not in (None, "outbreak"):
            raise unknown("var_name", var_name, ["outbreak"])
        return groups
    if var_name is None and len(names) > 1:
        raise ValueError(f"This result has several outbreaks: {listed(names)}. Choose one with var_name=.")
    if (name := var_name or names[0]) not in names:
        raise unknown("var_name", name, names)
    posterior, start = groups["posterior"], f"{name}::"
    if f"{start}values" not in posterior.coords:
        raise ValueError(f"The coordinate {start}values was taken out of this result, and is needed.")
    table = by_chain_and_draw(posterior[f"{start}values"].reset_coords(f"{start}values", drop=True))
    rows = dict(zip(map(str, table[f"{start}row"].to_numpy()), np.moveaxis(table.to_numpy(), -1, 0), strict=True))
    view = xr.Dataset(coords={dim: np.ravel(table[dim]) for dim in ("chain", "draw")})
    for key in dict.fromkeys(map(parameter_of, rows)):
        own = [row for row in rows if parameter_of(row) == key]
        if own == [key]:
            view[key] = ("chain", "draw"), rows[key]
        else:
            dim = QUANTITIES[key].dim
            view[key] = xr.DataArray(
                np.stack([rows[r] for r in own], -1), {dim: [r[len(key) + 1 : -1] for r in own]}, ("chain", "draw", dim)
            )
    free = np.stack([rows[row] for row in rows], -1)[..., [list(rows).index(row) for row in _moving(rows)]]
    view = view.assign_coords(parameter=_moving(rows), parameters=(("chain", "draw", "parameter"), free))
    view.attrs = {key.removeprefix(start): text for key, text in posterior.attrs.items() if key.startswith(start)}
    found = {group: dataset for group, dataset in groups.items() if group not in _KEPT} | {"posterior": view}
    for group in _KEPT:
        dataset = groups.get(group, xr.Dataset())
        dataset = dataset[[key for key in map(str, dataset) if key.rpartition("::")[0] == name]]
        if dataset:
            found[group] = dataset.rename({k: str(k).removeprefix(start) for k in {*dataset.variables, *dataset.dims}})
    return found
