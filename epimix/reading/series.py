"""Reading a series over time, such as a region's daily cases."""

import pandas as pd

from epimix.data.clock import from_time
from epimix.errors import DataError, listed
from epimix.reading.files import Source, load_cells
from epimix.reading.values import Values


def read_series(source: Source) -> pd.Series:
    """From a table with a row of headings and two columns: times or dates, and numbers."""
    cells = load_cells(source, lambda row: min(sum(bool(cell.strip()) for cell in row), 2), None, None)
    table, values = cells.table, Values((), None, cells.decimal, cells.spreadsheet)
    if table.shape[1] != 2 or str(table.columns[1]).replace(".", "").replace(",", "").isdigit():
        raise DataError(
            f"A series needs a row of headings and two columns, of times and of numbers; not {listed(table.columns)}."
        )
    when, counts = table.iloc[:, 0], table.iloc[:, 1]
    times, origin, _ = values.times({"time": when})
    values.complain(when, values.blank(when), "a time is needed.")
    numbers = values.numbers(counts, values.blank(counts))
    if numbers is None:
        values.complain(counts, pd.to_numeric(counts.str.replace(",", "."), errors="coerce").isna(), "not a number.")
    if values.problems or numbers is None:
        raise DataError(*(f"In the series: {problem}" for problem in values.problems or ["a value is not a number."]))
    return pd.Series(numbers, from_time(times["time"], origin))
