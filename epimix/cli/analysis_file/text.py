"""Reading and writing an analysis file. It is flat, so a line can be added anywhere."""

from __future__ import annotations

import difflib
import json
import tomllib
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path

from epimix.cli.analysis_file.keys import ONLY_FLAGS, Keys, Value, flag_name, key_name
from epimix.cli.analysis_file.recipe import Recipe
from epimix.errors import DataError

NAME = "analysis.toml"
ATTRIBUTE = "analysis_file"  # of the posterior, which keeps a copy of the text
_HEADING = f"""\
# The analysis behind these results. Each key is a flag of "epimix fit", and paths start from this folder.
# To make it again:  epimix fit {NAME} --out again
"""


def read_recipe(file: Path, keys: Keys) -> Recipe:
    """Return the recipe in a file, or raise one error that lists all that is wrong with it."""
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    try:
        return parse_recipe(file.read_text(encoding="utf-8-sig"), keys, file.parent)
    except UnicodeDecodeError:
        raise DataError(f"{file} is not in UTF-8, as TOML must be. Save it again with that encoding.") from None
    except DataError as error:
        raise DataError(*[f"In {file}: {problem}" for problem in error.problems]) from None


def parse_recipe(text: str, keys: Keys, folder: Path) -> Recipe:
    """Return the recipe in the text of a file in that folder."""
    try:
        table = tomllib.loads(text, parse_float=Decimal)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DataError(
            f'This is not valid TOML: {error}. Write each key once, as in trend = "estimate", with text in straight '
            "quotes, a point in decimals, and / in paths."
        ) from None
    version = table.pop("version", None)
    checksums = table.pop("sha256", {})
    problems = _record_problems(version, checksums)

    values: dict[str, Value] = {}
    for spelt, written in table.items():
        name = key_name(spelt)
        if name not in keys:
            problems.append(_unknown_key(spelt, written, keys))
        elif name in values:
            problems.append(f"{name} is given twice, in two spellings. Keep one.")
        else:
            try:
                values[name] = keys[name].value_of(written)
            except ValueError as error:
                problems.append(str(error))
    if problems:
        raise DataError(*problems)
    return Recipe(keys, given_only(values), checksums, version, folder)


def given_only(values: Mapping[str, Value | None]) -> dict[str, Value]:
    """Return the values without those that stand for a flag that was not given."""
    return {name: value for name, value in values.items() if value is not None and value is not False and value != []}


def _record_problems(version: object, checksums: object) -> list[str]:
    """Return what is wrong with the two keys that are no flags."""
    problems = []
    if not isinstance(version, str | None):
        problems.append('version must be a text in quotes, such as "0.3.0". It can be left out.')
    if not isinstance(checksums, dict) or not all(map(_is_checksum, checksums.values())):
        problems.append('A checksum is written sha256."list.csv" = "...", with 64 hex digits. It can be left out.')
    return problems


def _is_checksum(written: object) -> bool:
    return isinstance(written, str) and len(written) == 64 and set(written) <= set("0123456789abcdef")


def _unknown_key(spelt: str, written: object, keys: Keys) -> str:
    """Return what to say of a key that is no option."""
    name = key_name(spelt)
    if name in ONLY_FLAGS:
        return f"{spelt} is no part of an analysis. Give {flag_name(name)} on the command line."
    if isinstance(written, dict):
        return f"Unknown section [{spelt}]. The file has no sections: remove that line, and keep the keys below it."
    if name in ("source", "file"):
        return f"Unknown key {spelt!r}. Did you mean 'data'?"
    return f"Unknown key {spelt!r}. {nearest(name, [*keys, 'version'])}"


def nearest(name: str, names: list[str]) -> str:
    """Return a sentence that offers the key that is most like a mistyped one."""
    for close in difflib.get_close_matches(name.casefold(), names, n=1):
        return f"Did you mean {close!r}?"
    return "The keys are the flags that 'epimix fit --help' lists."


def as_toml(recipe: Recipe, remarks: str = "") -> str:
    """Return the text of a file. The ``remarks`` follow as comments."""
    names = sorted(recipe.values, key=["data", *recipe.keys].index)
    options = [f"{name} = {_written(recipe.values[name])}\n" for name in names]
    record = [f"sha256.{_written(path)} = {_written(checksum)}\n" for path, checksum in recipe.checksums.items()]
    if recipe.version is not None:
        record.insert(0, f"version = {_written(recipe.version)}\n")
    comments = [f"# {_printable(line)}".rstrip() + "\n" for line in remarks.splitlines()]
    parts = [_HEADING, "".join(options), "".join(record), "".join(comments)]
    return "\n".join(filter(None, parts))


def _written(value: Value) -> str:
    """Return a value as TOML, which writes texts and lists as JSON does but for one control code."""
    if isinstance(value, float):
        return repr(value)  # JSON has no inf
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return text.encode(errors="replace").decode()  # a folder's name may be in no encoding


def _printable(line: str) -> str:
    """Return a line without the control codes that a comment may not hold."""
    return "".join(filter(str.isprintable, line))
