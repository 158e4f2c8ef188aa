"""What has been released keeps working: a line of data/public.txt may be extended, but never changed or removed."""

import api_reference
import typer.main
from support import DATA

from epimix.analysis.assumptions import KEYWORDS
from epimix.cli import app


def surface():
    lines = [api_reference.signature(name, thing) for name, thing in api_reference.public()]
    lines += [f"assumption {name}" for name in KEYWORDS]
    for name, command in typer.main.get_command(app).commands.items():
        lines += [f"epimix {name} {parameter.opts[0]}" for parameter in command.params]
    return lines


def test_public_names_signatures_and_flags_are_pinned():
    assert surface() == (DATA / "public.txt").read_text(encoding="utf-8").splitlines()


def test_the_api_reference_is_current():
    assert api_reference.PAGE.read_text(encoding="utf-8") == api_reference.page(), "run tests/api_reference.py"
