"""How a command finds its data."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from epimix.cli.analysis_file.text import NAME
from epimix.cli.options import Options, is_analysis_file

if TYPE_CHECKING:
    from epimix.data import Data

Source = Annotated[str, Argument(help="A file (CSV, Excel, Stata and more), or a bundled dataset such as hagelloch.")]
SourceOrAnalysis = Annotated[
    str, Argument(help="A file (CSV, Excel, Stata and more), a bundled dataset such as hagelloch, or an analysis.toml.")
]


def load_data(source: str, reading: Options, assumptions: Options) -> Data:
    """Return the data of a file or a bundled dataset, as they will be analysed under these assumptions."""
    from epimix.data.timed import TimedData

    if is_analysis_file(source):
        raise ValueError(f"{source} holds no data. Only epimix fit and epimix check take an analysis file.")
    reading = dict(reading)
    as_of = reading.pop("as_of", None)
    if Path(source).is_file():
        from epimix.reading.line_list import read

        data = read(source, **reading)
    else:
        data = _load_dataset(source, reading)
    if as_of is not None:
        if not isinstance(data, TimedData):
            raise ValueError("--as-of needs times, and these are final-size data.")
        data = data.as_of(as_of)
    if "serial_interval" in assumptions and data.timed:
        from epimix.analysis.analysis import whole_day_onsets

        return whole_day_onsets(data)
    return data


def facts_of(data: Data, assumptions: Options) -> dict[str, str]:
    """Describe the data. The earliest cases are not called index cases if the assumptions may explain them."""
    facts = data.describe()
    assumed = getattr(data, "index_assumed", None)
    if assumed is not None and assumed.any() and not assumptions.keys().isdisjoint({"common_sources", "importation"}):
        facts["index cases"] = "the earliest cases, unless a common source or importation can explain them"
    return facts


def _load_dataset(name: str, reading: Options) -> Data:
    """Return a bundled dataset. Of the options for reading, it takes only the request for its final sizes."""
    from epimix import datasets

    if name not in datasets.names() and Path(name, NAME).is_file():
        raise IsADirectoryError(f"{name} is a folder. To make its analysis again, give {Path(name, NAME)}.")
    if name not in datasets.names():
        raise FileNotFoundError(f"There is no file or dataset {name!r}. The datasets: {', '.join(datasets.names())}.")
    data = datasets.load(name)
    if reading == {"kind": "final_size"}:
        return data.final_size()
    if reading and reading != {"design": data.design}:
        raise ValueError(f"{name} is a bundled dataset, already read, so {', '.join(reading)} cannot be changed.")
    return data
