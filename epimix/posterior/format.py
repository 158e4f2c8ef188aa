"""How a result holds its data and assumptions, in memory and in netCDF files, and how older formats are read.

The posterior's attribute ``epimix`` holds a `Record` as JSON, and the group ``constant_data`` holds the line list.
The group ``histories`` holds some draws of what was hidden.
For a model that the user wrote, each outbreak has all these under names that start with its own and ``::``, and its
parameters are in the coordinate ``NAME::values``.
Nothing in a file is ever run as code: formulas are stored along with their values.
"""

from __future__ import annotations

import json
from dataclasses import fields
from numbers import Real
from typing import TYPE_CHECKING, NotRequired, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from epimix.analysis.analysis import LIKELIHOODS, Analysis
from epimix.analysis.assumptions import ESTIMABLE, FORMULAS, Assumptions
from epimix.analysis.closures import Closure
from epimix.analysis.covariates import Covariates
from epimix.analysis.incidence import Incidence, Series
from epimix.analysis.periods import restore_period
from epimix.data import KINDS, TimedData
from epimix.data.population import Population, require_positions
from epimix.errors import DataError
from epimix.utils.types import Json

if TYPE_CHECKING:
    from epimix.model.priors import PriorRecord

FORMAT_VERSION = 2
_ARRAYS = {
    "ids": "person",
    "household": "person",
    "group": "person",
    "household_labels": "household_number",
    "group_labels": "group_number",
    "type_of_group": "group_number",
}
_OPTIONAL_ARRAYS = {"outbreak": "person", "immune_by_household": "household_number"}
_OPTIONS = ("until", "since", "resolution", "infectious_before", "infectious_after", "coprimary")


class Formula(TypedDict):
    formula: str | None
    terms: tuple[str, ...]
    borrowed: int


class AnalysisRecord(TypedDict):
    kind: str
    likelihood: str
    options: dict[str, Json]  # of the data
    origin: str | None
    source: dict[str, str]
    population: dict[str, Json]
    periods: dict[str, dict[str, Json]]
    formulas: dict[str, Formula]
    closures: list[dict[str, Json]]
    size_exponent: float | str | None
    warnings: NotRequired[list[str]]
    varying: NotRequired[str | None]
    detection: NotRequired[float | str]
    undetected_infectivity: NotRequired[float | str]


class Record(AnalysisRecord):
    format: int
    sampling: dict[str, float | str]
    default: str
    shared_group_rate: bool
    priors: dict[str, PriorRecord]
    fixed: dict[str, float]
    own_model: NotRequired[bool]  # if so, it has no priors of its own


class LaterFormat(DataError):
    """The file may be whole."""


def read_record(text: str, stored: xr.Dataset) -> Record:
    record = json.loads(text)
    if record["format"] > FORMAT_VERSION:
        raise LaterFormat(f"This result has format {record['format']}, from a later epimix. Upgrade to open it.")
    if record["format"] == 1:  # it knew no study design: all was one population, or else a sample of its households
        sample = record["likelihood"] == "pseudo" and not (record["group_types"] or stored["index_case"].any())
        record["options"] |= {"design": "sample" if sample else "population", "design_basis": "assumed"}
        record["population"] = {name: record.pop(name) for name in ("group_types", "immune")}
        record["periods"] = {name: period for name, period in record["periods"].items() if period}
        record["formulas"] = {name: formula | {"borrowed": 0} for name, formula in record.pop("designs").items()}
        record |= {"size_exponent": None, "format": 2}
    return record


def record_of(analysis: Analysis) -> tuple[AnalysisRecord, xr.Dataset]:
    data, population, assumptions = analysis.data, analysis.population, analysis.assumptions
    options: dict[str, Json] = {"design": data.design, "design_basis": data.design_basis}
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    for name, dim in (_ARRAYS | _OPTIONAL_ARRAYS).items():
        if (values := getattr(population, name)) is not None:
            arrays[name] = (
                (dim, "membership")[: values.ndim],
                values if values.dtype.kind in "iuf" else values.astype(str),
            )
    for name in (
        "case",
        "index_case",
        *["unknown_outcome"] * bool(data.unknown_outcome.any()),
        *getattr(data, "events", ()),
    ):
        arrays[name] = (("person",), getattr(data, name))
    if isinstance(data, TimedData):
        options["fill_removal"] = bool(data.fill_removal)
        for name in _OPTIONS:
            if np.ndim(value := getattr(data, name)):
                arrays[name] = (("person",), value)
            else:
                options[name] = None if value is None else float(value)
    formulas = {name: covariates for name, covariates in assumptions.covariates.items() if covariates}
    for name, covariates in formulas.items():
        arrays[f"{name}_profile"] = (("person",), covariates.row)
        arrays[f"{name}_matrix"] = ((f"{name}_row", f"{name}_column"), covariates.matrix)
    if isinstance(series := assumptions.background_incidence, Series):
        arrays |= {"incidence_edges": (("edge",), series.edges), "incidence": (("interval",), series.values)}
    facts = ("group_types", "immune", "has_households", "outbreak_labels", "unknown")
    numbers = {name: float(v) if isinstance(v, Real) else "estimate" for name, v in assumptions.estimable.items()}
    record = AnalysisRecord(
        kind=data.kind,
        likelihood=analysis.likelihood,
        options=options,
        origin=assumptions.origin and assumptions.origin.isoformat(),
        source=dict(data.source),
        population={name: getattr(population, name) for name in facts},
        periods={name: period.record() for name, period in assumptions.periods.items()},
        formulas={name: Formula(formula=c.formula, terms=c.terms, borrowed=c.borrowed) for name, c in formulas.items()},
        closures=[closure.record() for closure in assumptions.closures],
        varying=assumptions.varying,
        warnings=list(data.warnings),
        **{"size_exponent": None} | numbers,  # type: ignore[typeddict-item]
    )
    return record, xr.Dataset({name: value for name, value in arrays.items() if len(value[1])}).copy(deep=True)


def analysis_of(record: AnalysisRecord, stored: xr.Dataset) -> Analysis:
    arrays = {name: np.array(stored[name]) if name in stored else np.zeros(0, int) for name in _ARRAYS}
    arrays |= {name: np.array(stored[name]) for name in _OPTIONAL_ARRAYS if name in stored}
    facts = {name: tuple(value) if isinstance(value, list) else value for name, value in record["population"].items()}
    population = Population(**arrays, **facts)  # type: ignore[arg-type]
    kind, origin = KINDS[record["kind"]], pd.Timestamp(record["origin"]) if record["origin"] else None
    columns = {f.name: np.array(stored[f.name]) for f in fields(kind) if f.name in stored}
    for name, column in columns.items():
        if column.dtype != bool and (column.dtype != float or name not in (*_OPTIONS, *getattr(kind, "events", ()))):
            raise DataError(f"{name} has the type {column.dtype}.")
    if not set(record["options"]) <= {"design", "design_basis", "fill_removal", *_OPTIONS}:
        raise DataError("The data have options that are not known.")
    if record["likelihood"] not in (*LIKELIHOODS[record["kind"]], "augmented"):
        raise DataError(f"There is no likelihood {record['likelihood']!r} for such data.")
    options = record["options"] | ({"origin": origin} if origin else {})
    given = {"source": record["source"], "warnings": tuple(record.get("warnings", ())), **columns, **options}
    data = kind(population=population, **given)  # type: ignore[arg-type]
    covariates = dict.fromkeys(FORMULAS, Covariates.none(len(population)))
    for name, formula in record["formulas"].items():
        matrix, row = (np.array(stored[f"{name}_{part}"]) for part in ("matrix", "profile"))
        require_positions(f"{name}_profile", row, len(population), 0, len(matrix))
        if name not in FORMULAS or matrix.shape[1:] != (len(formula["terms"]),) or not np.isfinite(matrix).all():
            raise DataError(f"{name}_matrix does not fit its formula.")
        covariates[name] = Covariates(formula["formula"], tuple(formula["terms"]), matrix, row, formula["borrowed"])
    assumptions = Assumptions(
        population,
        origin,
        {name: restore_period(period) for name, period in record["periods"].items()},
        covariates,
        tuple(Closure(**closure) for closure in record["closures"]),  # type: ignore[arg-type]
        {name: value for name in ESTIMABLE if (value := record.get(name)) is not None},
        Series(np.array(stored["incidence_edges"]), np.array(stored["incidence"]))
        if "incidence" in stored
        else Incidence(),
        record.get("varying"),
    )
    assumptions.calendar  # noqa: B018 - the closures must fit the population
    return Analysis(data, record["likelihood"], assumptions)
