"""A study on disk: its settings, and one small file for each finished replicate."""

from __future__ import annotations

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

from epimix.errors import DataError, listed
from epimix.utils.files import writing
from epimix.utils.types import FilePath, Json

FORMAT_VERSION = 1


class Replicate(TypedDict):
    scenario: int
    outbreak: int
    view: str
    cases: int | None
    rows: list[dict[str, float | str]]
    status: str
    message: str
    correlation: float | None


def _as_json(content: object) -> str:
    return json.dumps(content, default=lambda number: number.tolist())  # NumPy's


def _read(file: Path, keys: Iterable[str]) -> Any:  # noqa: ANN401 - as json.loads
    with suppress(ValueError):
        if isinstance(content := json.loads(file.read_text(encoding="utf-8")), dict) and set(keys) <= set(content):
            return content
    remedy = "Delete it, and resume the study to make it again." if "rows" in keys else "Use another copy."
    raise DataError(f"{file} is damaged. {remedy}")


class Folder:
    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)

    def settings(self) -> dict[str, Json] | None:
        file = self.path / "study.json"
        if not file.exists():
            return None
        stored = _read(file, ["format", "settings"])
        if stored["format"] > FORMAT_VERSION:
            raise ValueError(f"{self.path} has format {stored['format']}, from a later epimix. Upgrade to open it.")
        return stored["settings"]

    def claim(self, settings: dict[str, Json]) -> None:
        """Start a study here, or check that the one here is the same."""
        settings, stored = json.loads(_as_json(settings)), self.settings()
        if stored is None:
            if self.path.exists() and any(not file.name.startswith(".") for file in self.path.iterdir()):
                raise FileExistsError(f"{self.path} holds other files. Give a study a folder of its own.")
            self._write("study.json", {"format": FORMAT_VERSION, "settings": settings})
        elif differing := [name for name in settings | stored if settings.get(name) != stored.get(name)]:
            raise ValueError(
                f"The study in {self.path} has other settings ({listed(differing)}), so it cannot be resumed with "
                "these. Use its settings, or another folder."
            )

    def add(self, replicate: Replicate) -> None:
        self._write("replicates/{scenario}-{outbreak}-{view}.json".format(**replicate), replicate)

    def replicates(self) -> list[Replicate]:
        return [_read(file, Replicate.__annotations__) for file in self.path.glob("replicates/[0-9]*.json")]

    def _write(self, name: str, content: object) -> None:
        with writing(self.path / name, overwrite=True) as partial:
            partial.write_text(_as_json(content), encoding="utf-8")
