"""Bundled outbreaks. Each one's ``source`` gives its credit, and its ``defaults`` the assumptions that come with it."""

from dataclasses import replace
from importlib.resources import as_file, files

import pandas as pd

from epimix.analysis.periods import Gamma
from epimix.data import Data
from epimix.errors import expecting, unknown
from epimix.reading.line_list import read

__all__ = ["load", "names"]

_PAPER = "Simulated final sizes from Britton, Kypraios and O'Neill, arXiv:0908.2066"
_TECUMSEH = "Influenza A(H3N2) in a sample of households in Tecumseh, Michigan; Addy, Longini and Haber (1991)"
_CATALOGUE = {
    "hagelloch": ("hagelloch_1861", "Measles in Hagelloch, 1861; Pfeilsticker (1863) and Oesterle (1992)"),
    "common-cold": (
        "common_cold",
        "Common colds in London families of five; Brimblecombe et al. (1958), Heasman and Reid (1961)",
    ),
    "paper-1.1": ("paper_1_1", _PAPER),
    "paper-1.2": ("paper_1_2", _PAPER),
    "tecumseh-1977": ("tecumseh_1977_78", _TECUMSEH),
    "tecumseh-1980": ("tecumseh_1980_81", _TECUMSEH),
}
_DESIGNS = {"common-cold": "index"}


def names() -> list[str]:
    """The names that `load` and the command line take."""
    return list(_CATALOGUE)


def load(name: str) -> Data:
    """Load a bundled outbreak by name."""
    if name not in _CATALOGUE:
        raise unknown("dataset", name, names())
    stem, credit = _CATALOGUE[name]
    with as_file(files(__name__) / f"{stem}.csv") as path:
        data = (
            _hagelloch(pd.read_csv(path))
            if name == "hagelloch"
            else replace(read(path, design=_DESIGNS.get(name)), source={})
        )
    return replace(data, source={"credit": credit, **data.source})


def _hagelloch(children: pd.DataFrame) -> Data:
    """Children are infectious from a day before the prodrome until three days after the rash, or until death."""
    rash, death = pd.to_datetime(children["rash"]), pd.to_datetime(children["death"])
    removal = pd.concat([rash + pd.Timedelta(days=3), death], axis=1).min(axis=1)
    with expecting("Everyone in the file is a case"):
        data = read(
            children.assign(removal=removal),
            columns={"id": "child", "group": "class", "group_type": "class", "onset": "prodrome"},
            no_group=["preschool"],
            index_ids=[184, 173, 141],
            infectious_before=1,
        )
    source = {
        "onset": "the first day of the prodrome",
        "removal": "three days after the rash, or death if sooner",
        "index cases are": "the first two children, and child 141, ill 40 days after the one before",
        "non-cases": "none: the records hold only the 188 children who fell ill",
    }
    return replace(data, source=source, defaults={"latent": Gamma(mean=9, sd=2), "priors": "wide"})
