"""Printing. Users' labels are always plain text, never markup or control codes."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

_FLAGS = (
    "census|census_sheet|kind|index_ids|until|since|resolution|infectious_before|infectious_after|fill_removal|"
    "no_group|missing|dates|decimal|encoding|sheet|latent|infectious|likelihood|draws|tune|target_accept|min_cases|"
    "priors|closures|design|follow_up|coprimary|groups|group_sizes|population_size|household_sizes|size_exponent|"
    "serial_interval|infectiousness_profile|incubation|background_incidence|background_risk|detection|"
    "undetected_infectivity|varying|var_name|horizon|undated|untested|ignore_non_case_times"
)
_shown: set[str] = set()


def plain(value: object) -> Text:
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "\ufffd", str(value)))


def as_flags(message: str) -> str:
    """A message's remedies, as they are typed on the command line."""

    def quoted(text: str) -> str:
        return f'"{text}"' if " " in text else text

    def flag(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), (match[2] or "").strip("'[]")
        name = {"priors": "prior", "index-ids": "index-id", "closures": "closure"}.get(name, name)
        return f"--{name} {'' if value == 'True' else quoted(value)}".strip()

    def columns(match: re.Match[str]) -> str:
        pairs = re.findall(r"'(\w+)': (\[.*?\]|'.*?'|\.\.\.|None)", match[0])
        names = ((role, "+".join(re.findall(r"'(.*?)'", text)) or "COLUMN" * (text != "None")) for role, text in pairs)
        return " ".join(f"--column {role}={quoted(name)}" for role, name in names)

    message = message.replace("household_sizes={size: count}", "--household-sizes SIZE=COUNT")
    message = re.sub(r"values=\{'(.*?)': \{'(.*?)': '(.*?)'\}\}", r'--values "\1[\2]=\3"', message)
    message = re.sub(r"groups=\{'class'.*?\}", "--groups class=school+class --groups school", message)
    message = re.sub(r"columns=\{.*?\}", columns, message).replace("columns=", "--column")
    message = re.sub(
        r"overwrite=True \((--overwrite)\)|for example [^()]*(?:\(mean[^()]*\) )?\((--.*)\)", r"\1\2", message
    )
    return re.sub(rf"(?<![\w-])({_FLAGS})=('[^']*'|\['[^']*'\]|\[0\]|True|[\d,]*\d)?", flag, message)


def complain(heading: str, problem: object) -> None:
    _Console(stderr=True, soft_wrap=True).print(Text(f"{heading}: ", "bold"), plain(as_flags(str(problem))), sep="")


def show_warning(message: object, *_: object, **__: object) -> None:
    if str(message) not in _shown:
        _shown.add(str(message))
        complain("Warning", message)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Go on in silence, so that ``epimix fit ... | head`` still writes its files."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


def say(text: object = "", *, stderr: bool = False) -> None:
    _Console(stderr=stderr, soft_wrap=True).print(plain(text))


def show_facts(facts: Mapping[str, str]) -> None:
    width = max(map(len, facts))
    for name, text in facts.items():
        say(f"{name:<{width}}  {as_flags(text)}")


def show_shares(shares: pd.DataFrame) -> None:
    """A bar chart."""
    if len(shares):
        say()
        block, width = "#" if Console().options.ascii_only else "█", max(len(str(route)) for route in shares.index)
        for route, share in shares["mean"].items():
            say(f"  {route!s:<{width}} {share:>4.0%} {block * round(50 * share)}".rstrip())


def show_table(frame: pd.DataFrame, title: str | None = None) -> None:
    table = Table(box=None, pad_edge=False)
    for name in frame.index.names:
        table.add_column(plain(name or ""), no_wrap=True)
    for name in frame.columns:
        table.add_column(plain(name), justify="left" if name == "meaning" else "right", no_wrap=True)
    for index, row in zip(frame.index, frame.itertuples(index=False), strict=True):
        cells = (_cell(value, str(name)) for name, value in zip(frame.columns, row, strict=True))
        table.add_row(*map(plain, [*(index if isinstance(index, tuple) else [index]), *cells]))
    say(f"\n{title}" if title else "")
    console = Console(width=1000)  # never cut a number short to fit
    with console.capture() as captured:
        console.print(table)
    say("\n".join(line.rstrip() for line in captured.get().splitlines()))


def _cell(value: object, column: str) -> str:
    if not isinstance(value, float):
        return str(value)
    if value != value:
        return "-"
    if column.startswith("ess"):
        return f"{value:.0f}"
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.2g}"
