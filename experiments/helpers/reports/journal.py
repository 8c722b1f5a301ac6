"""Saved progress, so that a long experiment resumes where it stopped."""

from pathlib import Path
from typing import Any

from drlayers import InputError

from .files import read_json, to_json_types, write_json


def _list_differences(saved: Any, present: Any, name: str = "") -> list[str]:
    """Only the saved settings count, so a setting that a later version adds does not spoil saved progress."""
    if isinstance(saved, dict) and isinstance(present, dict):
        return [line for key in saved for line in _list_differences(saved[key], present.get(key), f"{name}.{key}")]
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
