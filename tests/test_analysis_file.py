"""analysis.toml: making a fit again, overriding it, and refusing what is wrong with it."""

import contextlib
import html
import re
import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA
from typer.main import get_command
from typer.testing import CliRunner

import epimix as em
from epimix.analysis import keywords
from epimix.analysis.formula_guard import require_no_code
from epimix.cli import app, fitting, options
from epimix.cli.analysis_file.changes import Earlier
from epimix.cli.analysis_file.keys import ONLY_FLAGS, keys_of
from epimix.cli.analysis_file.merging import _from_file
from epimix.cli.analysis_file.recipe import Recipe
from epimix.cli.analysis_file.text import as_toml, parse_recipe, read_recipe

pytestmark = pytest.mark.filterwarnings("ignore::epimix.errors.EpimixWarning")
KEYS = keys_of(fitting.fit)
LINE_LIST = DATA / "cases" / "clean.csv"
MINIMAL = 'data = "list.csv"\nlatent = "Gamma(mean=2, sd=1)"\ninfectious = 3\n'
LABEL = '=HYPERLINK("x") é'


def run(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False).output


def merged(file, without=(), **flags):
    return _from_file(Path(file), Recipe(KEYS, flags), list(without)).recipe


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A study's folder with a line list, seen from its parent."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("epimix.cli.terminal._warnings_shown", set())
    Path("study").mkdir()
    shutil.copy(LINE_LIST, "study/list.csv")
    return Path("study")


@pytest.fixture(scope="module")
def monday(tmp_path_factory):
    """The results of a running outbreak, with a seed that was drawn."""
    study = tmp_path_factory.mktemp("study")
    shutil.copy(LINE_LIST, study / "list.csv")
    periods = ["--latent", "Gamma(mean=2, sd=1)", "--infectious", "3"]
    reading = ["--groups", f"a{LABEL.replace('=', ';+')}=group", "--until", "2024-03-01", "--as-of", "2023-12-28"]
    with contextlib.chdir(study):
        run("fit", "list.csv", *periods, *reading, "--prior", "p_H=Beta(2, 6)", "--chains", 2, "--out", "monday")
    return study / "monday"


@pytest.mark.slow
def test_a_fit_is_made_again_from_its_folder_after_a_move(monday, tmp_path, monkeypatch):
    shutil.copytree(monday.parent, tmp_path / "moved")
    monkeypatch.chdir(tmp_path)
    run("fit", "moved/monday/analysis.toml", "--out", "again", "--cores", 1)
    for name in ("summary.csv", "attribution.csv", "forecast.csv", "assumptions.csv"):
        assert Path("again", name).read_bytes() == (monday / name).read_bytes()
    page = Path("again/report.html").read_text(encoding="utf-8")
    assert "The files and the options are the same as before." in page
    assert "The headline answers are the same as before." in page
    written = tomllib.loads(Path("again/analysis.toml").read_text(encoding="utf-8"))
    assert written["data"] == "../moved/list.csv"
    assert str(written["seed"]) == em.load(monday).posterior.attrs["seed"]
    assert ";'+HYPERLINK" in Path("again/attribution.csv").read_text(encoding="utf-8")

    run("forecast", "again", "--out", "again", "--draws", 20)  # which released scripts do
    assert pd.read_csv("again/forecast.csv")["draw"].nunique() == 20
    with pytest.raises(FileExistsError):
        run("forecast", "again", "--out", "again")


@pytest.mark.slow
def test_an_update_says_what_changed_even_in_a_file_that_was_edited(monday, tmp_path, monkeypatch):
    shutil.copytree(monday.parent, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with open("list.csv", "a") as file:
        file.write("p999,H01,red,\n")
    with open("monday/analysis.toml", "a") as file:
        file.write("size_exponent = 0.5\n")
    said = run("fit", "monday/analysis.toml", "--as-of", "2024-01-02", "--without", "prior", "--out", "next")
    onsets = pd.read_csv(LINE_LIST)["onset"].dropna()
    old = pd.read_csv(monday / "attribution.csv", index_col="route").loc["household", "mean"]
    page = html.unescape(re.sub(r"<[^>]+>", "", Path("next/report.html").read_text(encoding="utf-8")))
    for sentence in (
        "The contents of list.csv have changed.",
        "--size-exponent 0.5 was added.",
        "--prior p_H=Beta(2, 6) was taken away.",
        "--as-of is now 2024-01-02, and was 2023-12-28.",
        f"now {(onsets <= '2024-01-02').sum()} cases in the data, and there were {(onsets <= '2023-12-28').sum()}.",
        f"and was {old:.0%} (",
        "The forecast for the next 14 days is now",
        "R_t is now",
    ):
        assert sentence in " ".join(said.split())
        assert sentence in page
    earlier_page = re.sub(r"<[^>]+>", "", (monday / "report.html").read_text(encoding="utf-8"))
    (earlier_r_t,) = re.findall(r"each case was infecting (.*?) others", earlier_page)
    assert f"and was {earlier_r_t}." in page


def test_damaged_results_beside_the_file_cost_only_the_comparison(folder):
    (folder / "posterior.nc").write_text("not netCDF")
    earlier = Earlier.beside(parse_recipe(MINIMAL, KEYS, folder))
    assert earlier.cases is None
    assert "could not be read" in earlier.gaps[0]


def test_results_from_before_analysis_files_are_compared_by_their_answers(folder):
    shutil.copy(DATA / "format-1" / "posterior.nc", folder)
    earlier = Earlier.beside(parse_recipe(MINIMAL, KEYS, folder))
    assert earlier.cases == em.load(folder).constant_data["case"].sum()
    assert "do not record" in earlier.gaps[0]


def test_every_flag_is_a_key_and_every_file_is_followed():
    flags = {parameter.name for parameter in get_command(app).commands["fit"].params}
    assert flags == {*KEYS, *ONLY_FLAGS, "source"}
    for parameter in get_command(app).commands["fit"].params:
        if parameter.name in KEYS and re.search(
            r"\b(a file|a table|a list of everyone)\b", (parameter.help or "").lower()
        ):
            assert KEYS[parameter.name].names_files, parameter.name


def test_a_minimal_file_is_checked_like_its_flags(folder):
    text = MINIMAL + "until = 2024-03-01\nno-group = 'blue'\nfill_removal = false\ndraws = 500\n"
    (folder / "analysis.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
    flags = ["--latent", "Gamma(mean=2, sd=1)", "--infectious", 3, "--until", "2024-03-01", "--no-group", "blue"]
    assert run("check", folder / "analysis.toml") == run("check", folder / "list.csv", *flags)
    assert "A fit needs --latent" in run("check", folder / "analysis.toml", "--without", "latent")
    assert "2024-04-01" in run("check", folder / "analysis.toml", "--until", "2024-04-01")


def test_a_flag_at_its_default_still_overrides(folder):
    (folder / "analysis.toml").write_text(MINIMAL + "draws = 7\nchains = 0\n")
    with pytest.raises(ValueError, match="draws must be a whole number of at least 1, not 0"):
        run("fit", folder / "analysis.toml", "--chains", 4, "--draws", 0, "--cores", 1)


def test_side_files_are_found_from_the_file_and_have_checksums(folder):
    for name in ("moves.csv", "sizes.csv", "survey.csv", "town.csv"):
        (folder / name).write_text("abc")
    sides = 'stays = "moves.csv"\ngroup_sizes = "sizes.csv"\ncontact_matrix = ["community=survey.csv"]\n'
    (folder / "analysis.toml").write_text(MINIMAL + sides + 'census = "town.csv"\ntests = "Swabs"\n')
    recipe = merged(folder / "analysis.toml")
    assert recipe.values["contact_matrix"] == ["community=study/survey.csv"]
    written = tomllib.loads(as_toml(recipe.as_it_stands().seen_from(folder / "out")))
    assert written["tests"] == "Swabs"  # a sheet
    assert written["group_sizes"] == ["../sizes.csv"]
    assert set(written["sha256"]) == {"../list.csv", "../moves.csv", "../sizes.csv", "../survey.csv", "../town.csv"}
    assert written["sha256"]["../moves.csv"].startswith("ba7816bf8f01cfea")  # FIPS 180's example


def test_a_file_in_the_working_folder_does_not_stand_in(folder):
    shutil.move(folder / "list.csv", "list.csv")
    (folder / "analysis.toml").write_text(MINIMAL)
    with pytest.raises(FileNotFoundError, match="start from its own folder"):
        run("check", folder / "analysis.toml")
    assert merged(folder / "analysis.toml", data="list.csv").values["data"] == "list.csv"


def test_paths_survive_a_results_folder_that_is_a_link(folder):
    Path("far/away").mkdir(parents=True)
    (folder / "out").symlink_to(Path("far/away").absolute())
    recipe = Recipe(KEYS, {"data": "study/list.csv"}).as_it_stands().seen_from(folder / "out")
    (folder / "out" / "analysis.toml").write_text(as_toml(recipe))
    assert merged(folder / "out" / "analysis.toml").values["data"] == "study/list.csv"


def test_tests_in_the_line_list_follow_it_to_a_new_file(folder):
    (folder / "analysis.toml").write_text(MINIMAL + 'tests = "list.csv"\n')
    shutil.copy(LINE_LIST, "new.csv")
    assert merged(folder / "analysis.toml", data="new.csv").values["tests"] == "new.csv"


def test_a_changed_input_and_a_dropped_entry_are_mentioned(folder):
    recipe = parse_recipe(MINIMAL + "no_group = ['red', 'green']", KEYS, folder).as_it_stands()
    (folder / "analysis.toml").write_text(as_toml(recipe))
    assert "has changed" not in run("check", folder / "analysis.toml")
    with (folder / "list.csv").open("a") as file:
        file.write("p999,H01,red,\n")
    said = run("check", folder / "analysis.toml", "--no-group", "red")
    assert "list.csv has changed since" in said
    assert "drops 'green'." in said


def test_an_update_that_an_old_cut_would_undo_draws_a_warning(folder):
    (folder / "analysis.toml").write_text(MINIMAL + "until = 2024-02-01\nas_of = 2024-01-02\n")
    assert "still cuts the data at 2024-01-02" in run("check", folder / "analysis.toml", "--until", "2024-03-01")


def test_results_never_replace_an_input(folder):
    shutil.copy(LINE_LIST, folder / "forecast.csv")
    with pytest.raises(FileExistsError, match="would replace the input"):
        run("fit", folder / "forecast.csv", "--out", folder, "--overwrite")


TEXTS = st.text("a \\\"'#=[]\n\r\t\x00\x1b\x85é")


@given(st.lists(TEXTS), TEXTS, st.floats(allow_nan=False))
def test_any_label_stays_text(labels, remarks, number):
    labels += [LABEL, 'a"\nseed = 1\n', "\\u0041\x7f\x00\u2028😷"]
    values = {"data": "hagelloch", "no_group": labels, "sheet": labels[-2], "resolution": number}
    text = as_toml(Recipe(KEYS, values), remarks + "\r\x00\nseed = 1")
    assert tomllib.loads(text) == values
    assert parse_recipe(text, KEYS, Path()).values == values


def test_numbers_keep_their_spelling_where_they_are_labels():
    values = parse_recipe("index_id = [1.10, 7]\nserial_interval = [0.2, 0.8]\nfollow_up = 14", KEYS, Path()).values
    assert values == {"index_id": ["1.10", "7"], "serial_interval": "[0.2, 0.8]", "follow_up": 14.0}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dispersoin = 0.3", "Unknown key 'dispersoin'. Did you mean 'dispersion'?"),
        ("priors = 'wide'", "Did you mean 'prior'?"),
        ("draws = '500'", "draws must be a whole number, without quotes; not '500'."),
        ("seed = true", "seed must be a whole number"),
        ("fill_removal = 'no'", "true or false"),
        ("trend = true", "trend must be one text"),
        ("susceptibility = ['age', 'sex']", "not the list ['age', 'sex']"),
        ("column = {group = 'school'}", "not a table"),
        ("[assumptions]\ntrend = 'estimate'", "no sections"),
        ("out = 'elsewhere'", "Give --out on the command line"),
        ("no_group = 'a'\nno-group = 'b'", "given twice"),
        ("trend = estimate", "line 4"),
        ("sha256.list.csv = 'abc'", "A checksum is written"),
        ("version = 0.2", "version must be"),
    ],
)
def test_mistakes_in_the_file_are_named(folder, line, message):
    (folder / "analysis.toml").write_text(MINIMAL + line)
    with pytest.raises(em.DataError) as error:
        read_recipe(folder / "analysis.toml", KEYS)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "study/analysis.toml", "--without", "latnet"], "Did you mean 'latent'"),
        (["check", "study/analysis.toml", "--without", "trend"], "has no trend to leave out"),
        (["check", "study/analysis.toml", "--without", "data"], "names no data"),
        (["check", "study/list.csv", "--without", "trend"], "is not one"),
        (["check", "study"], "To make its analysis again"),
        (["replay", "study/analysis.toml"], "Only epimix fit and epimix check"),
    ],
)
def test_mistakes_beside_the_file_are_named(folder, arguments, message):
    (folder / "analysis.toml").write_text(MINIMAL)
    with pytest.raises((ValueError, OSError), match=message):
        run(*arguments)


@pytest.mark.parametrize(
    "formula",
    [
        "age_group + `had a jab` + sex:role + a*b + age.group",
        "after(`date of jab`, delay=14) + center(age) + np.log(dose) + log(dose + 1) + bs(age, df=3)",
        "C(dose, levels=['none', \"St Mary's\"]) + C(dose, contr.treatment('two')) + C(dose, contr.sum)",
        "I((age > 65) & ~(role == 'staff')) + {age / 10} + I(role.isin(['a', 'b']).astype(int)) + Q('age group')",
        "np.cbrt(age) + I(dose.map({'one': 1, 'two': 2})) + I(ward.str.startswith('A'))",
    ],
)
def test_the_guard_passes_ordinary_formulas(formula):
    assert require_no_code(formula) is None


MARK = "open('mark', 'w')"


@pytest.mark.parametrize(
    "formula",
    [
        MARK,
        f"center({MARK}.close()) ~ id",
        f"id + {{{MARK}}} - {{{MARK}}}",
        f"I([{MARK} for _ in id])",
        f"C(id, levels=(lambda: {MARK})())",
        "np.save('mark', id)",
        "I(id.to_csv('mark'))",
        "I(id.__class__)",
        f"I(id.map({{'1': {MARK!r}}}).map(eval))",
        "`open`('mark', 'w') + I(`open`('mark', 'w'))",
        f"""center(id == "+str({MARK})+")""",  # formulaic would run this text
    ],
)
def test_a_formula_runs_no_code_from_a_flag_or_a_file(folder, formula):
    periods = ["--latent", 2, "--infectious", 3]
    for name, value in (
        ("susceptibility", formula),
        ("infectivity", formula),
        ("background_risk", formula),
        ("common_sources", f"CommonSource('2024-01-02', None, {formula!r})"),
    ):
        (folder / "analysis.toml").write_text(as_toml(Recipe(KEYS, {"data": "list.csv", name: value})))
        for source in ([folder / "analysis.toml"], [folder / "list.csv", f"--{name.replace('_', '-')}", value]):
            with pytest.raises(ValueError, match="may not use"):
                run("check", *source, *periods)
    assert not list(Path().glob("mark*"))


def test_the_guard_sees_every_keyword_that_takes_a_formula():
    assert set(options.FORMULAS) == set(keywords.FORMULAS)
