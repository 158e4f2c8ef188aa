"""Writes docs/api.md from the docstrings: ``python tests/api_reference.py``."""

import inspect
import re
from pathlib import Path

import epimix as em

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
# The distributions' methods, and these, serve the package itself.
INTERNAL = {"record", "locate", "vector", "durations", "describe"}


def public():
    """Every public function, class and method, by name."""
    for name in sorted(em.__all__, key=str.casefold):
        thing = getattr(em, name)
        if inspect.ismodule(thing):
            yield from ((f"{name}.{member}", getattr(thing, member)) for member in thing.__all__)
            continue
        yield name, thing
        if inspect.isclass(thing) and not issubclass(thing, BaseException | em.Gamma | em.LogNormal | em.Weibull):
            for member, value in inspect.getmembers(thing):
                shown = (
                    inspect.isroutine(value) or isinstance(value, property) or type(value).__name__ == "cached_property"
                )
                if shown and not member.startswith("_") and member not in INTERNAL and inspect.getdoc(value):
                    yield f"{name}.{member}", value


def signature(name, thing):
    made_for_you = name.endswith("Data") or name in ("Population", "MLE", "Study", "DataError", "EpimixWarning")
    if made_for_you or not callable(thing):
        return name
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values() if p.name != "self"
    ]
    return name + str(inspect.Signature(parameters)).replace("<factory>", "{}")


def markdown(docstring):
    lines, listing = [], False
    for line in re.sub(r"^(\w+)\n-+$", r"**\1**\n", docstring.replace("``", "`"), flags=re.MULTILINE).splitlines():
        if re.fullmatch(r"\*\*\w+\*\*", line):
            listing = True
        elif listing and line.startswith(" "):
            lines[-1] += (":" if lines[-1].endswith("`") and lines[-1].count("`") == 2 else "") + " " + line.strip()
            continue
        elif listing and line:
            line = f"- {line}" if "`" in line else f"- `{line}`"
        lines.append(line)
    return "\n".join(lines)


def page():
    parts = ["# API reference\n\nMade from the docstrings by `tests/api_reference.py`. Other names may change."]
    for name, thing in public():
        heading = "###" if "." in name and name[0].isupper() else "##"
        parts.append(f"{heading} {name}\n\n`em.{signature(name, thing)}`\n\n{markdown(inspect.getdoc(thing))}")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
