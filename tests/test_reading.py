import io

import numpy as np
import pandas as pd
import pytest
from support import RATES, allow_all_cases

import epimix as em
from epimix.reading import cells, text
from epimix.utils.files import write_csv

CLEAN = """id,household,group,group_type,onset,removal,age
01,Müller,a,school,2024-03-01,2024-03-05,7.5
1,Müller,b,work,2024-03-04,2024-03-13,40
2,Müller,,,,,2
3,Smith,a,school,2024-03-06,2024-03-09,8
4,Smith,b,work,,,38
"""


def table(text=CLEAN):
    return pd.read_csv(io.StringIO(text), dtype=str)


def restyled(style):
    frame = table()
    return frame.assign(**{name: pd.to_datetime(frame[name]).dt.strftime(style) for name in ("onset", "removal")})


def read(tmp_path, content, name="list.csv", **options):
    path = tmp_path / name
    content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return em.read(path, **options)


def assert_clean(data):
    assert isinstance(data, em.OnsetData)
    assert (data.resolution, data.origin) == (1, pd.Timestamp("2024-03-01"))
    assert data.population.ids.tolist() == ["01", "1", "2", "3", "4"]
    assert data.population.household_labels.tolist() == ["Müller", "Smith"]
    assert data.population.group.tolist() == [0, 1, -1, 0, 1]
    assert data.population.covariates["age"].tolist() == [7.5, 40, 2, 8, 38]
    np.testing.assert_array_equal([data.onset, data.removal], [[0, 3, np.nan, 5, np.nan], [4, 12, np.nan, 8, np.nan]])
    assert data.index_case.tolist() == [True, False, False, False, False]


VARIANTS = {
    **{name: (CLEAN.encode(name), {}) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "another code page": (CLEAN.encode("cp850"), {"encoding": "cp850"}),
    "semicolons and decimal commas": (CLEAN.replace(",", ";").replace(".", ","), {}),
    "tabs and CRLF": (CLEAN.replace(",", "\t").replace("\n", "\r\n"), {}),
    "CR": (CLEAN.replace("\n", "\r"), {}),
    "title and empty rows": ("Outbreak, March\n\n" + CLEAN.replace("\n3,", "\n\n,,,,,,\n3,") + "\n\n", {}),
    "decomposed accents": (CLEAN.replace("2,Müller", "2,Mu\u0308ller").replace("40", "４０"), {}),
    "repeated header": (CLEAN.replace("\n3,", "\n" + CLEAN.splitlines()[0] + "\n3,"), {}),
    "spaces": (CLEAN.replace(",", " ,\xa0"), {}),
    "spellings": (
        CLEAN.replace("id,household", "Person ID,Household ID").replace("onset,removal", "date_of_onset,RECOVERY DATE"),
        {},
    ),
    "named columns": (CLEAN.replace("household", "dwelling"), {"columns": {"household": "Dwelling"}}),
    "NA": (table().fillna("NA"), {}),
    "codes": (table().fillna({"onset": "-99", "removal": "0"}), {"missing": [-99, 0]}),
    "no group": (table().fillna({"group": "Preschool"}), {"no_group": ["preschool"]}),
    "flags": (table().assign(Infected=["Yes", "TRUE", "no", "1", "0"], notes="x"), {}),
    **{
        style: (restyled(style), {})
        for style in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d %b %Y",
            "%B %d, %Y",
            "%d-%b-%y",
            "%d%b%Y",
            "%Y/%m/%d",
            "%Y-%m-%dT%H:%M:%S",
        )
    },
    "short years": (restyled("%d/%m/%y"), {"dates": "day-first"}),
    "serial dates": (
        table().assign(onset=[45352, 45355, None, 45357, None], removal=[45356, 45364, None, 45360, None]),
        {"dates": "excel"},
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_messy_files_read_as_the_clean_one(tmp_path, name):
    content, options = VARIANTS[name]
    assert_clean(read(tmp_path, content, **options))


def test_workbooks_and_dataframes(tmp_path):
    frame = table().astype({"age": float, "onset": "datetime64[ns]", "removal": "datetime64[ns]"})
    kept = frame.copy()
    assert_clean(em.read(frame))
    assert_clean(em.read(frame.set_index("id")))
    pd.testing.assert_frame_equal(frame, kept)
    with pd.ExcelWriter(path := tmp_path / "list.xlsx") as book:
        pd.DataFrame({"Read me": ["first"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="people", index=False, startrow=2)
    assert_clean(em.read(path))
    with pd.ExcelWriter(path, mode="a") as book:
        frame.assign(onset="=A1").to_excel(book, sheet_name="copy", index=False)
    with pytest.raises(em.DataError, match="Choose one with sheet="):
        em.read(path)
    with pytest.raises(em.DataError, match="formula with no saved value"):
        em.read(path, sheet="copy")


def test_dates_go_out_as_dates_and_the_mapping_is_shown():
    data = em.read(table().rename(columns={"household": "HH no"}))
    assert data.to_frame()["removal"][1] == pd.Timestamp("2024-03-13")
    assert "household ← HH no" in data.source["columns"]
    assert_clean(em.read(data.to_frame()))


NUMBERED = table().assign(onset=["1", "4", None, "6", None], removal=["5", "13", None, "9", None])
BAD = {
    "day or month": (
        restyled("%d/%m/%Y").replace("13/03", "12/03", regex=True),
        {},
        "either way round.*dates='day-first'",
    ),
    "both orders": (restyled("%d/%m/%Y").replace("09/03/2024", "03/19/2024"), {}, "not a date in the style|either way"),
    "wrong order named": (restyled("%d/%m/%Y"), {"dates": "month-first"}, r"row 3 \('13/03/2024'\)"),
    "short years": (restyled("%y/%m/%d"), {}, "two-digit year"),
    "serial dates": (NUMBERED.assign(onset="45352", removal="45353"), {}, "dates='excel'"),
    "unnamed code": (NUMBERED.fillna({"onset": "-99", "removal": "-99"}), {}, "code for 'missing'"),
    "unnamed zeros": (pd.DataFrame({"household": 1, "onset": [0] * 8 + [3, 4]}), {}, r"missing=\[0\]"),
    "thousands": (NUMBERED.replace("13", "1,300"), {}, "thousands separator"),
    "word": (NUMBERED.replace("4", "soon"), {}, r"row 3 \('soon'\): not a number"),
    "removal first": (
        NUMBERED.replace("13", "3"),
        {},
        r"Row 3: Person 1 \(onset 4, removal 3\) has removal before onset",
    ),
    "repeated id": (table().replace({"id": {"4": "3"}}), {}, r"row 5 \('3'\), 6 \('3'\): the id is repeated"),
    "no household": (table().replace("Smith", None), {}, "row 5.*needs a household"),
    "letter case": (CLEAN.replace("4,Smith", "4,SMITH"), {}, "differ only in letter case"),
    "two types": (CLEAN.replace("4,Smith,b", "4,Smith,a"), {}, "Group a has more than one group_type"),
    "contradiction": (table().assign(case=[1, 0, 0, 1, 0]), {}, "not a case, but has a time"),
    "unanswered": (table().assign(case=["y", "y", None, "y", "n"]), {}, "not known whether"),
    "odd flag": (table().assign(case=["y", "y", "maybe", "y", "n"]), {}, "'maybe'.*expected yes or no"),
    "no removal": (NUMBERED.replace("13", None), {}, "Person 1 has an onset but no removal.*until=.*fill_removal"),
    "after until": (NUMBERED, {"until": 10}, "until before removal"),
    "since alone": (NUMBERED, {"since": 0}, "both since= and a later until="),
    "number for a date": (CLEAN, {"until": 10}, "the times are dates"),
    "two onsets": (table().rename(columns={"onset": "onset date", "removal": "date of onset"}), {}, "could each be"),
    "misnamed": (CLEAN, {"columns": {"onset": "began"}}, "columns= names began"),
    "unused label": (CLEAN, {"no_group": ["nursery"]}, "no_group names nursery"),
    "ragged": (CLEAN.replace("7.5", "7,5"), {}, "Row 2 has more cells"),
    "cut off": (CLEAN[:-12], {}, "cut off"),
    "open quote": (CLEAN.replace("7.5", '"7.5'), {}, "quotation mark"),
    "other script": (CLEAN.replace("Müller", "Иванов").encode("cp1251"), {}, "line 2.*encoding="),
    "mixed encodings": (CLEAN.encode().replace(b"2,M\xc3\xbc", b"2,M\xfc"), {}, "neither UTF-8"),
    "empty": ("", {}, "empty"),
    "only headings": (CLEAN.splitlines()[0], {}, "no rows"),
    "binary": (bytes(range(256)) * 4, {}, "not text"),
    "huge household": (pd.DataFrame({"household": ["?"] * 201, "case": 0}), {}, "limit is 200"),
    "counts": ("size,cases,households\n2,3,1\n", {}, "more cases than"),
    "totals": (CLEAN + "Total,2,,,,,95.5\n", {}, r"row 7 \('Total'\): this looks like a row of totals"),
    "subtotals": (CLEAN.replace("3,Smith", "9,Müller total,,,,,49.5\n3,Smith"), {}, "row 5.*row of totals"),
    "totals in the margin": ("name,household,case\nAda,1,1\nBo,1,0\nSUM:,2,1\n", {}, "row 4.*row of totals"),
    "totals of counts": ("size,cases,households,group\n2,1,5,a\n2,0,4,b\n4,1,9,Grand Total\n", {}, "row of totals"),
    "huge counts": ("size,cases,households\n200,3,4000000\n", {}, "limit is 5,000,000"),
    "infected when": (NUMBERED.rename(columns={"onset": "infected"}), {}, "columns={'onset': 'infected'}"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_files_get_the_cause_and_the_remedy(tmp_path, name):
    content, options, message = BAD[name]
    with pytest.raises(em.DataError, match=message):
        read(tmp_path, content, **options)


def test_all_problems_come_at_once(tmp_path):
    with pytest.raises(em.DataError) as error:
        read(tmp_path, NUMBERED.replace({"id": {"4": "3"}, "removal": {"13": "3"}}).assign(index_case="perhaps"))
    assert len(error.value.problems) == 3


def test_oversized_files_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_ROWS", 3)
    with pytest.raises(em.DataError, match="limit is 3"):
        read(tmp_path, CLEAN)
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(em.DataError, match="bytes, and the limit"):
        em.read(tmp_path / "big.csv")


def test_infected_may_hold_times(small):
    frame = small.to_frame().drop(columns="case").rename(columns={"infection": "infected"})
    assert em.loglik(em.read(frame), RATES) == em.loglik(small, RATES)


def test_keys_of_several_columns():
    frame = pd.DataFrame({"school": [1, 1, 2, 2], "class": [1, 1, 1, 2], "case": [1, 0, 0, 0]})
    population = em.read(frame, columns={"household": ["school", "class"], "group": "school"}).population
    assert (population.household.tolist(), population.group.tolist()) == ([0, 0, 1, 2], [0, 0, 1, 1])


def test_cases_beside_a_census():
    frame = table()
    census, cases = frame.drop(columns=["onset", "removal"]), frame.dropna(subset="onset")[["id", "onset", "removal"]]
    assert_clean(em.read(cases[::-1], census=census))
    assert em.read(cases[["id"]], census=census).case.tolist() == [True, True, False, True, False]
    with pytest.raises(em.DataError, match=r"not in the census: 001 \(row 1\)"):
        em.read(cases.replace("01", "001"), census=census)
    with pytest.raises(em.DataError, match="Person 3 has another household"):
        em.read(cases.assign(household="Müller"), census=census)
    undated = em.read(cases.replace({"2024-03-04": None, "2024-03-13": None}), census=census)
    assert undated.undated.tolist() == [False, True, False, False, False]
    with pytest.warns(em.EpimixWarning, match="Everyone in the file is a case"):
        em.read(frame.dropna(subset="onset"))


def test_a_case_without_an_onset_counts_in_the_final_size():
    assert em.read(table().assign(case=[1, 1, 1, 1, 0]), kind="final_size").case.sum() == 4


def test_a_running_outbreak_has_no_final_size():
    with pytest.raises(em.DataError, match="still running"):
        em.read(NUMBERED.replace("13", None), until=10).final_size()


@allow_all_cases
def test_labels_never_become_formulas_and_come_back_whole(tmp_path):
    labels = ["=1+1", "+a", "-b", "@c"]
    write_csv(pd.DataFrame({"id": labels, "household": 1, "onset": -1.5}), tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["id"].tolist() == [f"'{label}" for label in labels]
    assert em.read(tmp_path / "out.csv").population.ids.tolist() == labels


@pytest.mark.parametrize(
    ("name", "people", "households", "cases"),
    [
        ("hagelloch", 188, 56, 188),
        ("paper-1.1", 4000, 2000, 1395),
        ("paper-1.2", 4000, 2000, 2263),
        ("tecumseh-1977", 669, 288, 125),
    ],
)
def test_bundled_datasets(name, people, households, cases):
    data = em.datasets.load(name)
    assert (len(data.population), len(data.population.household_sizes), data.case.sum()) == (people, households, cases)
    assert data.source["credit"]
