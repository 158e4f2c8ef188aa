"""The paper's tables, regenerated beside the printed values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files

import numpy as np
import pandas as pd

from epimix import datasets
from epimix.analysis.cautions import PSEUDO_BIAS
from epimix.analysis.rates import Rates
from epimix.data import Data
from epimix.data.final_size import household_cases
from epimix.data.population import Population
from epimix.errors import expecting
from epimix.likelihoods.maximum import mle
from epimix.posterior.tables import correlations, summary
from epimix.sampling.run import fit
from epimix.simulation.outbreak import simulate

SEEDS = range(1000)
NAMES = [*(f"table-{number}" for number in range(1, 9)), "two-levels"]


@dataclass(frozen=True)
class Example:
    population: Population
    rates: Rates
    households: tuple[int, ...]  # the paper's numbers of households with 0, 1, ... cases

    def lookalike(self) -> tuple[int, Data]:
        """Of the outbreaks from `SEEDS`, the one whose households by number of cases are closest to the paper's."""

        def outbreak(seed: int) -> Data:
            return simulate(self.population, self.rates, index_ids=[1], min_cases=100, seed=seed)

        def distance(seed: int) -> int:
            counts = np.bincount(household_cases(self.population, outbreak(seed).case), minlength=len(self.households))
            return abs(counts - self.households).sum()

        return (seed := min(SEEDS, key=distance)), outbreak(seed)


def examples() -> dict[str, Example]:
    villages, town, groups = (
        Population.villages(),
        Population.schools_and_workplaces(),
        {"school": 1.2, "workplace": 0.6},
    )
    return {
        "1.1": Example(villages, Rates(0.3, 1.4, 0.001), (1135, 335, 530)),
        "1.2": Example(villages, Rates(0.3, 0.6, 0.6), (505, 727, 768)),
        "2.1": Example(town, Rates(0.3, groups, 0.05), (25, 40, 79, 147, 209)),
        "2.2": Example(town, Rates(0.3, groups, 0.005), (401, 13, 20, 39, 27)),
    }


def _ours(data: Data, fixed: dict[str, float] | None = None) -> dict[tuple[str, str], float]:
    """Our value for each (row, statistic)."""
    likelihood = "pseudo" if data.kind == "final_size" else None
    with expecting(PSEUDO_BIAS):
        result = fit(data, priors=fixed, likelihood=likelihood, draws=2500, progressbar=False, seed=1)
        table = summary(result).assign(mle=mle(data, fixed=fixed, likelihood=likelihood).table["estimate"])
    pairs = {(f"{a}, {b}", "correlation"): value for (a, b), value in correlations(result).stack().items()}
    return table.stack().to_dict() | pairs


def tables() -> Iterator[tuple[str, pd.DataFrame]]:
    """A title and a table for each of `NAMES`."""
    with (files(__package__) / "printed.csv").open(encoding="utf-8") as file:
        printed = pd.read_csv(file, dtype=str).set_index("dataset")

    def beside(dataset: str, ours: dict[str, dict[tuple[str, str], float]], correlation: bool) -> pd.DataFrame:
        cells: dict[tuple[str, str], dict[str, object]] = {}
        for line in printed.loc[[dataset]].itertuples():
            if (line.statistic == "correlation") == correlation:
                cells.setdefault((line.data, line.row), {}).update(
                    {
                        line.statistic: ours[line.data][line.row, line.statistic],
                        f"{line.statistic} printed": line.printed,
                    }
                )
        return pd.DataFrame.from_dict(cells, "index").rename_axis(["data", "parameter"])

    for number, (name, example) in enumerate(examples().items()):
        seed, outbreak = example.lookalike()
        own = f"paper-{name}" in datasets.names()
        ours = {
            "complete": _ours(outbreak),
            "final size": _ours(datasets.load(f"paper-{name}") if own else outbreak.final_size()),
        }
        origin = f"simulated at the paper's rates (seed {seed}, {outbreak.case.sum():,} cases), not the paper's own"
        origin = f"Final sizes are the paper's. Complete data are {origin}." if own else f"All data are {origin}."
        yield f"Table {2 * number + 1}: Dataset {name}. {origin}", beside(name, ours, False)
        yield f"Table {2 * number + 2}: Dataset {name}, posterior correlations. {origin}", beside(name, ours, True)
    two = {"final size": _ours(datasets.load("paper-1.1"), {"lambda_G": 0})}
    yield "Section 4.4: the paper's Dataset 1.1 with two levels of mixing.", beside("two levels", two, False)
