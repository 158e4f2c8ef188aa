"""Which study design a file has, and who its index cases are."""

from __future__ import annotations

from typing import Literal

import numpy as np

from epimix.data.designs import design_named
from epimix.data.final_size import household_cases
from epimix.data.population import Population
from epimix.utils.rows import any_by, least_by

MANY_HOUSEHOLDS, MOSTLY = 10, 0.8


def infer_design(
    population: Population, case: np.ndarray, marked: np.ndarray, counted: bool
) -> tuple[str, Literal["assumed", "doubtful"]]:
    """A design, or '' for the usual one. ``counted`` says that the population's size was given."""
    homes = len(population.household_labels)
    if counted or population.group_types or not population.has_households or homes < 2:
        return "", "assumed"
    with_index = np.count_nonzero(household_cases(population, marked))
    if homes < MANY_HOUSEHOLDS:
        return "", "doubtful" if with_index == homes else "assumed"
    if with_index >= MOSTLY * homes:
        return "index", "assumed"
    return "", "doubtful" if not with_index and household_cases(population, case).all() else "assumed"


def index_cases(
    population: Population, design: str, marked: np.ndarray | None, first: np.ndarray | None, background: bool
) -> np.ndarray:
    """Those ``marked`` or else, given each person's ``first`` time, the earliest of each outbreak or household."""
    study, nobody = design_named(design or "population"), np.zeros(len(population), dtype=bool)
    if not study.has_index_cases:
        return nobody
    if first is None or (marked is not None and (marked.any() if study.enrols else background)):
        return nobody if marked is None else marked
    marked, cluster = nobody if marked is None else marked, study.clusters(population)
    return marked | ((first == least_by(cluster, first)) & ~any_by(cluster, marked))
