"""What an earlier run left in a folder. It is kept, but must never pass for this run's result."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

NOTICE = "OUTDATED.txt"


@contextmanager
def keep_apart(folder: Path, experiment: str, in_sweep: bool) -> Iterator[None]:
    """Outputs that the run does not replace move to `earlier`. If a single run fails, a notice marks them instead."""
    names = (
        ["sweep.csv"] if experiment == "gather" else ["result.json", "weights.csv", "descent.png", f"{experiment}.png"]
    )
    before = {path: _identify(path) for name in names if (path := folder / name).is_file()}
    if in_sweep:
        _move(list(before))
    elif before:
        listed = ", ".join(path.name for path in before)
        (folder / NOTICE).write_text(f"The latest run here has not finished. From an earlier one: {listed}.\n")
    yield
    _move([path for path, identity in before.items() if _identify(path) == identity])
    (folder / NOTICE).unlink(missing_ok=True)


def _identify(path: Path) -> tuple[int, int] | None:
    with suppress(FileNotFoundError):
        return path.stat().st_ino, path.stat().st_mtime_ns
    return None


def _move(paths: list[Path]) -> None:
    for path in paths:
        (path.parent / "earlier").mkdir(exist_ok=True)
        with suppress(FileNotFoundError):  # another process of the same run was quicker
            path.replace(path.parent / "earlier" / path.name)
