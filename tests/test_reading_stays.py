"""Reading who was present when, and covariates that hold dates."""

import pickle

import numpy as np
import pandas as pd
import pytest

import epimix as em
from epimix.data.columns import flags_in, times_in
from epimix.errors import expecting

pytestmark = pytest.mark.filterwarnings("error::epimix.EpimixWarning")

INF = np.inf
WARD = {"ward": "ward"}
PEOPLE = pd.DataFrame({"id": list("abcd"), "onset": ["13/03/2024", "17/03/2024", None, None]})
STAYS = pd.DataFrame(
    [
        ("b", "10/03/2024", None, "East"),
        ("c", "01/03/2024", "02/03/2024", "West"),
        ("a", None, None, "East"),
        ("b", "05/03/2024", "10/03/2024", "West"),
        ("d", "12/03/2024", "12/03/2024", "East"),
    ],
    columns=["id", "start", "end", "ward"],
)
# Day 0 is 13 March. The day of a move belongs to the later stay, and any other end includes its day.
EXPECTED = [
    ("a", -INF, INF, "East"),
    ("b", -8, -3, "West"),
    ("b", -3, INF, "East"),
    ("c", -12, -10, "West"),
    ("d", -1, 0, "East"),
]


def stays_of(data):
    population = getattr(data, "population", data)
    stays = population.stays
    labels = np.append(population.group_labels, None)[stays.group[:, 0]]
    return list(zip(population.ids[stays.person], stays.start, stays.end, labels, strict=True))


def numbered(**columns):
    """Read people in one group, whose times are numbers."""
    options = {name: columns.pop(name) for name in ("since", "until", "resolution") if name in columns}
    roles = {role: role for role in ("arrival", "departure") if role in columns}
    return em.read(pd.DataFrame({"group": "g", **columns}), columns={"group": "group", **roles}, **options)


@pytest.mark.parametrize(
    "headings",
    [
        ["id", "start", "end", "ward"],
        ["Patient ID", "Date of admission", "Discharge date", "Ward"],
        ["resident", "From", "To", "WARD"],
        ["subject_id", "intime", "outtime", "ward"],
    ],
)
def test_stays_take_the_line_lists_order_of_day_and_month(headings, tmp_path):
    STAYS.set_axis(headings, axis=1).to_csv(tmp_path / "stays.csv", index=False, sep=";")
    assert stays_of(em.read(PEOPLE, stays=tmp_path / "stays.csv", groups=WARD)) == EXPECTED


def test_stays_on_a_second_sheet(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        STAYS.to_excel(book, sheet_name="Moves", index=False)
        PEOPLE.to_excel(book, sheet_name="People", index=False)
    assert stays_of(em.read(path, stays="Moves", groups=WARD)) == EXPECTED
    with pytest.raises(em.DataError, match=r"no sheet: 'Move'. The workbook has Moves, People"):
        em.read(path, stays="Move", groups=WARD)


def test_the_group_column_and_codes_may_be_only_in_the_stays():
    stays = STAYS.fillna("still here")
    assert stays_of(em.read(PEOPLE, stays=stays, columns={"group": "ward"}, missing=["still here"])) == EXPECTED
    by_column = {"start": "still here", "end": "still here"}
    data = em.read(PEOPLE, stays=stays, groups=WARD, missing=by_column, no_group=["west"])
    assert [stay[3] for stay in stays_of(data)] == ["East", None, "East", None, "East"]


def test_a_key_may_have_a_part_in_each_table():
    data = em.read(PEOPLE.assign(site=list("NNSS")), stays=STAYS, groups={"ward": ["site", "ward"]})
    assert [stay[3] for stay in stays_of(data)] == ["N / East", "N / West", "N / East", "S / West", "S / East"]


@pytest.mark.parametrize(
    ("row", "column", "cell", "message"),
    [
        (3, "end", "11/03/2024", r"row 2 \(id b\), 5 \(id b\) overlaps"),
        (1, "end", "01/02/2024", r"row 3 \(id c\) ends before"),
        (4, "id", "z", r"row 6 \(id z\) has an id that is not"),
        (4, "id", None, "In stays=: Column 'id', row 6"),
        (4, "end", "soon", r"In stays=: Column 'end', row 6 \('soon'\): not a date"),
        (4, "ward", "east", "differ only in letter case"),
    ],
)
def test_errors_name_the_files_rows(row, column, cell, message, tmp_path):
    stays = STAYS.copy()
    stays.loc[row, column] = cell
    stays.to_csv(tmp_path / "stays.csv", index=False)
    with pytest.raises(em.DataError, match=message):
        em.read(PEOPLE, stays=tmp_path / "stays.csv", groups=WARD)


def test_stays_in_another_style_are_refused():
    american = STAYS.assign(start=[f"03/{day}/2024" for day in range(14, 19)], end=None)
    for stays in (american, STAYS.assign(start=[1, 2, 3, 4, 5], end=None)):
        with pytest.raises(em.DataError, match="not written as the line list's dates are"):
            em.read(PEOPLE, stays=stays, groups=WARD)
    with pytest.raises(em.DataError, match="the other times are numbers"):
        em.read(PEOPLE.assign(onset=[0, 4, None, None]), stays=STAYS, groups=WARD)


def test_several_outbreaks_long_ids_and_the_immune():
    long_ids = [str(2**60 + number) for number in (1, 2, 1, 2, 3)]
    people = pd.DataFrame(
        {"outbreak": ["01", "01", "02", "02", "02"], "id": long_ids, "onset": [0, None, 1, None, None], "ward": "x"}
    )
    people["immune"] = [0, 0, 0, 0, 1]
    stays = pd.DataFrame({"outbreak": "02", "id": long_ids[3:], "start": 2, "end": 5})
    data = em.read(people, stays=stays, groups=WARD)
    assert data.population.stays.arrival.tolist() == [-INF, -INF, -INF, 2]
    with pytest.raises(em.DataError, match="need an outbreak column too"):
        em.read(people, stays=stays.drop(columns="outbreak"), groups=WARD)


def test_a_census_has_stays_and_counted_people_cannot():
    cases = PEOPLE.dropna()
    assert stays_of(em.read(cases, census=PEOPLE[["id"]], stays=STAYS, groups=WARD)) == EXPECTED
    admitted = cases.assign(came="01/03/2024")
    with pytest.raises(em.DataError, match="Only the list of cases has arrival"):
        em.read(admitted, census=PEOPLE[["id"]].assign(ward="x"), groups=WARD, columns={"arrival": "came"})
    with pytest.raises(em.DataError, match="only counted"):
        em.read(admitted, population_size=9, columns={"arrival": "came"})
    with pytest.raises(em.DataError, match="cannot be used with final-size data"):
        em.read(PEOPLE, stays=STAYS, groups=WARD, kind="final_size", dates="day-first")


def test_a_population_has_stays():
    town = em.read_population(PEOPLE[["id"]], stays=STAYS, groups=WARD, dates="day-first")
    assert stays_of(town.on_clock(pd.Timestamp("2024-03-13"))) == EXPECTED


def test_arrival_and_departure_beside_rows():
    people = PEOPLE.assign(ward="North", came=[None, "05/03/2024", None, "11/03/2024"])
    options = {"stays": STAYS[:4], "groups": WARD, "columns": {"arrival": "came"}}
    assert stays_of(em.read(people, **options)) == [*EXPECTED[:4], ("d", -2, INF, "North")]
    with pytest.raises(em.DataError, match=r"row 2 \(id b\), the arrival is not .* row 1, 4"):
        em.read(people.replace("05/03/2024", "06/03/2024"), **options)
    with pytest.raises(em.DataError, match="Row 2 has a departure before its arrival"):
        numbered(onset=[0, None], arrival=[None, 3], departure=[None, 2])


def test_what_is_left_unused_is_pointed_out():
    people = PEOPLE.assign(ward="x", admission_date=[None, None, "01/03/2024", None])
    with pytest.warns(em.EpimixWarning, match=r"columns=\{'arrival': 'admission_date'\}"):
        assert em.read(people, groups=WARD).population.stays is None
    em.read(people, groups=WARD, columns={"arrival": None})
    em.read(people.assign(admission_date=["15/03/2024", None, None, None]), groups=WARD)  # a case went to hospital
    with pytest.warns(em.EpimixWarning, match="'ward' of stays= is not used"):
        em.read(PEOPLE.assign(household=1), stays=STAYS)
    with pytest.warns(em.EpimixWarning, match="Person d has no row in stays=.* with no ward"):
        em.read(PEOPLE, stays=STAYS[:4], groups=WARD)


@pytest.mark.parametrize(
    ("columns", "index", "assumed"),
    [
        ({"arrival": [1, None, None]}, [1, 0, 0], [0, 0, 0]),
        ({"arrival": [6, None, None]}, [1, 1, 0], [0, 1, 0]),  # the second fell ill before the first came
        ({"arrival": [3, None, None], "removal": [2, 7, 12]}, [1, 1, 0], [0, 1, 0]),  # the first came recovered
        ({"arrival": [None, None, 10]}, [1, 0, 1], [1, 0, 0]),
        ({"arrival": [None, None, 10], "index_case": [1, 0, 0]}, [1, 0, 1], [0, 0, 0]),
        ({"arrival": [None, None, 10], "index_case": [1, 0, 0], "since": 0, "until": 20}, [1, 0, 0], [0, 0, 0]),
    ],
)
def test_an_onset_before_arrival_makes_an_index_case(columns, index, assumed):
    with expecting(kind="everyone_is_a_case"):
        data = numbered(onset=[0, 5, 9], **columns)
    assert data.index_case.tolist() == index
    assert data.index_assumed.tolist() == assumed


def test_conditioning_on_arrivals_underestimates_a_background():
    with pytest.warns(em.EpimixWarning, match="Person 2 fell ill before arriving.*underestimated"):
        numbered(onset=[0, 5, None], arrival=[None, 6, None], since=0, until=9)


def test_infections_that_nobody_could_have_caused():
    times = {"infection": [0, 3, None], "onset": [1, 5, None], "removal": [4, 6, None]}
    with pytest.raises(em.DataError, match="Row 2: Person 2 was infected while absent"):
        numbered(**times, departure=[None, 3, None])
    with pytest.raises(em.DataError, match="Row 2: Person 2 was infected when nobody else was present"):
        numbered(**times, departure=[2, None, 3])
    assert numbered(**times, departure=[None, 3.1, None]).case[1]  # an onset after departure counts
    assert numbered(**times, departure=[None, 3, None], since=0, until=9).case[1]
    assert numbered(**times, arrival=[None, 3.5, None], resolution=1).case[1]
    late = times | {"infection": [0, 4.5, None]}
    assert not numbered(**late, arrival=[None, 4.8, None]).index_case[1]  # it may have been imported
    with pytest.raises(em.DataError, match="Row 2: Person 2 was infected when nobody was infectious"):
        numbered(**late)


def test_three_infections_without_a_source_may_be_a_meal():
    with pytest.warns(em.EpimixWarning, match="Person 2, 3, 4 was infected when nobody.*common_sources="):
        numbered(infection=[0, 5, 5.1, 5.2, None], onset=[1, 6, 7, 8, None], removal=[2, 9, 9, 9, None])


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["01/04/2024", None, "02/03/2024", None], {}),
        (["1 April 2024", "n/a", "2 mars 2024", "never"], {"missing": ["never"]}),
        ([20240401, None, 20240302, None], {}),
        ([45383, 0, 45353, None], {"dates": "excel", "missing": [0]}),
        (["2024-03-31T21:00:00Z", None, "2024-03-01T21:00:00Z", None], {"timezone": "+03:00"}),
        (pd.to_datetime(["2024-04-01", None, "2024-03-02", None]), {}),
    ],
)
def test_a_covariates_dates_are_read_as_the_onsets_are(cells, options):
    data = em.read(PEOPLE.assign(household=[1, 1, 2, 2], jab=cells), **options)
    population = pickle.loads(pickle.dumps(data.population))
    np.testing.assert_array_equal(times_in(population, "jab", data.origin, "after"), [19, np.nan, -11, np.nan])
    some = population.of_households(population.household == 1)
    np.testing.assert_array_equal(times_in(some, "jab", data.origin, "after"), [-11, np.nan])


def test_a_bad_date_in_a_covariate_matters_only_to_after():
    data = em.read(PEOPLE.assign(household=1, jab=["14/03/2024", "refused", None, None]))
    assert data.population.covariates["jab"][:2].tolist() == ["14/03/2024", "refused"]
    with pytest.raises(em.DataError, match=r"Column 'jab', person b \('refused'\): not a date"):
        em.loglik(data, em.Rates(0.1), latent=3, infectious=3, susceptibility="after(jab)")


def test_exposed_knows_the_readers_words():
    town = em.read_population(pd.DataFrame({"household": 1, "ate": ["Oui", "non", "1. Yes", "Unchecked"]}))
    assert flags_in(town, "ate", "exposed=").tolist() == [True, False, True, False]


def test_an_id_under_another_heading_is_mended_without_editing_the_files():
    patients = pd.DataFrame({"Hospital number": ["a", "b"], "onset": [1, None]})
    moves = pd.DataFrame({"Hospital number": ["a", "b"], "start": [0, 0], "end": [5, 9], "ward": "East"})
    with pytest.raises(em.DataError, match=r"columns=\{'id': 'COLUMN'\}"):
        em.read(patients, stays=moves, groups={"ward": "ward"})
    data = em.read(patients, stays=moves, groups={"ward": "ward"}, columns={"id": "Hospital number"})
    assert len(data.population.stays_frame()) == 2
