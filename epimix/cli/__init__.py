"""The command line. Commands import what they need, so that ``--help`` and ``check`` stay quick."""

import atexit
import gc
import sys
import warnings

import typer

from epimix import __version__
from epimix.cli import answering, fitting, reproducing, simulating
from epimix.cli.terminal import complain, show_warning

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    fitting.fit,
    fitting.check,
    simulating.simulate,
    simulating.study,
    reproducing.reproduce,
    answering.forecast,
    answering.what_if,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _top(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    """Where did an outbreak spread: in households, in schools and workplaces, or in the community?"""
    if version:
        print(f"epimix {__version__}")
        raise typer.Exit


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a Windows pipe cannot hold every label
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    warnings.showwarning = show_warning
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    atexit.register(gc.freeze)  # nor is there anything to gain by collecting at exit
    try:
        app()
    except (ValueError, TypeError, OSError, ImportError) as error:
        complain("Error", error)
        sys.exit(1)
