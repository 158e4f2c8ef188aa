"""What data cannot tell, whatever the method, and signs that they come from another study design."""

import numpy as np

from epimix.data.final_size import Data, household_cases
from epimix.data.levels import coinciding
from epimix.errors import DataError

MOST_UNTOUCHED = 5  # expected households without a case, from which seeing none rules out a whole population
DESIGN_CHOICE = (
    "Say how the households were found: design='index' if each was enrolled through a case, design='affected' if only "
    "those with a case were listed, or design='population' if this is everyone."
)


def design_doubt(data: Data) -> str:
    """Why data that are read as a population look like a household study."""
    homes = len(data.population.household_labels)
    marked = household_cases(data.population, data.index_case).all()
    return (
        f"Every one of the {homes:,} households has {'an index case' if marked else 'a case'}, as in a household "
        f"study. Read as a town, they are taken to infect each other, and p_H comes out too low. {DESIGN_CHOICE}"
    )


def require_estimable(data: Data) -> None:
    if not data.case.any():
        raise DataError("There are no cases, so no rate can be estimated. Check which column marks the cases.")
    # Infections cluster in households, so even more would be untouched than if people escaped independently.
    untouched = ((1 - data.case.mean()) ** data.population.household_sizes).sum()
    if data.design_basis == "doubtful" and untouched >= MOST_UNTOUCHED:
        raise DataError(
            f"A population would have at least {untouched:.0f} households with no case. {design_doubt(data)}"
        )


def data_cautions(data: Data) -> list[str]:
    """What these data cannot tell. Data that can tell nothing are refused."""
    require_estimable(data)
    population, design = data.population, data.study_design
    notes = [design_doubt(data)] if data.design_basis == "doubtful" else []
    if not (data.case & ~data.conditioned_on).any():
        notes.append("Only index cases were infected, so no rate can be estimated; the data give upper limits only.")
    hit, seeded = (np.count_nonzero(household_cases(population, who)) for who in (data.case, data.index_case))
    if design.closed and population.has_households and not notes and seeded >= max(10, 0.8 * hit):
        notes.append(
            f"{seeded:,} of the {hit:,} households with a case have an index case. Here that means infected from "
            "outside the whole population, so spread between households cannot be estimated, and R* will be too low. "
            "If households were enrolled through these cases, give design='index'. Only if the file holds a whole "
            "population, ignore the column: columns={'index_case': None}."
        )
    if not data.timed and data.case.all():
        notes.append(
            "Everyone is a case, so the rates cannot be estimated: any high enough explain that, and the result "
            "reflects the priors. Add the non-cases, or times."
        )
    if population.has_households and population.household_sizes[population.household[data.case]].max() == 1:
        notes.append("No case has a housemate, so lambda_H cannot be estimated.")
    levels = design.levels(population, data.timed)
    for name, level in population.group_levels.items():
        if level in levels and (level.unit[data.case] < 0).all():
            notes.append(f"No group of type {name!r} has a case, so {level.rate} cannot be estimated.")
        elif level in levels and not (level.count(data.case) * (level.weight < 1)).any():
            notes.append(f"No case shares a group of type {name!r} with anyone, so {level.rate} cannot be estimated.")
    for one, other in coinciding(levels, data.case):
        whole = "One group holds everyone. " * (other is levels[-1] and one in population.group_levels.values())
        notes.append(
            f"{whole}The levels {one.name!r} and {other.name!r} join the very same people wherever there is a case, so "
            f"{one.rate} and {other.rate} cannot be estimated apart, only their combined effect. Leave one out, or "
            f"fix its rate at 0: priors={{{other.rate!r}: 0}}."
        )
    return notes
