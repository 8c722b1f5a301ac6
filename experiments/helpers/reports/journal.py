"""Saved progress, so that a long experiment resumes where it stopped."""

from pathlib import Path
from typing import Any

from drlayers import InputError

from ..options import list_choices
from .files import read_json, to_json_types, write_json


def _is_default(place: str, key: str, value: Any) -> bool:
    """A setting that a later version adds does not spoil saved progress, unless it is changed."""
    if place.count(".") != 1:
        return not place
    return any(key in each and to_json_types(each[key]) == value for each in list_choices(place[1:]))


def _list_differences(saved: Any, present: Any, name: str = "") -> list[str]:
    if isinstance(saved, dict) and isinstance(present, dict):
        keys = [*saved, *(key for key in present if key not in saved and not _is_default(name, key, present[key]))]
        return [line for key in keys for line in _list_differences(saved.get(key), present.get(key), f"{name}.{key}")]
    return [] if saved == present else [f"{name[1:]} was {saved!r} and is now {present!r}"]


class Journal:
    """The finished units of work in a folder's progress.json, and the `settings` that their results depend on."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.path, self.settings = folder / "progress.json", to_json_types(settings)
        self.units: dict[str, Any] = {}
        if self.path.exists():
            saved = read_json(self.path)
            if differences := _list_differences(saved.get("settings"), self.settings):
                raise InputError(f"{self.path} is from another run: {differences[0]}. Choose another hydra.run.dir.")
            self.units = saved["units"]

    def status(self) -> str:
        if self.units:
            return f"Resuming with {len(self.units)} finished parts from {self.path}."
        return f"If this stops, repeat the command with hydra.run.dir={self.path.parent} to resume."

    def add(self, name: str, result: Any) -> None:
        self.units[name] = to_json_types(result)
        write_json(self.path, {"settings": self.settings, "units": self.units})
