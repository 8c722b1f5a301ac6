"""A sweep's runs as one table."""

import math
import re
from pathlib import Path

from omegaconf import OmegaConf

import drlayers as dr

from .helpers.building import Config
from .helpers.reports import earlier, files
from .helpers.reports.text import format_table


def _in_number_order(path: Path) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def run(config: Config, folder: Path) -> float:
    sweep, rows = Path(str(config["experiment"]["sweep"])), []
    for overrides in sorted(sweep.glob("**/.hydra/overrides.yaml"), key=_in_number_order):
        job, settings = overrides.parents[1], OmegaConf.to_container(OmegaConf.load(overrides))
        row: Config = {
            "run": str(job.relative_to(sweep)),
            **dict(str(line).partition("=")[::2] for line in settings or ()),
        }
        if row.get("experiment") == "gather":
            continue
        finished = (job / "result.json").exists() and not (job / earlier.NOTICE).exists()
        result = files.read_json(job / "result.json") if finished else {}
        row |= {"status": "done" if result else "no result", "objective": result.get("objective")}
        rows.append(
            row | {name: value for name, value in result.get("parameters", {}).items() if isinstance(value, float)}
        )
    if not rows:
        raise dr.InputError(f"experiment.sweep={sweep} holds no runs.")
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [[row.get(name) for name in names] for row in rows]
    files.write_csv(folder / "sweep.csv", names, [[_as_number(cell) for cell in line] for line in cells])
    print(f"{format_table(names, cells)}\n\nWrote sweep.csv to {folder}")
    return min((value for row in rows if isinstance(value := row["objective"], float)), default=math.nan)


def _as_number(cell: object) -> object:
    """An override such as 0.5 is text on the command line, but a number in a table."""
    return float(cell) if isinstance(cell, str) and re.fullmatch(r"-?(0|[1-9]\d{0,9})(\.\d+)?", cell) else cell
