"""Many awkward problems, with a sample checked against plain cvxpy and against difference quotients."""

import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import drlayers as dr
from drlayers.extend import choice, number, whole_number

from .helpers.building import Config, read_counts
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.text import format_table
from .helpers.stressing import calibrating, leaks, units, written
from .helpers.stressing.additions import extend
from .helpers.stressing.cases import FINITE_ORDER, Array, draw
from .helpers.stressing.checks import AGREEMENT, GRADIENT_ERROR, PATH_AGREEMENT, PATHS, check, path_errors

BATCH = 25
WRITTEN_EVERY = 4  # batches, a problem in cvxpy is drawn too
CALIBRATED_EVERY = 8  # batches, a radius is calibrated too
CYCLE, GUESTS = 11, {5: FINITE_ORDER, 10: "Divergence"}  # in each cycle of batches, these take other sets' turns
FAULTS = ("failed", "non-finite gradients", "disagree", "wrong gradients", "leaks")


def _read_tables(paths: list[str]) -> list[Array]:
    found = [
        file
        for path in map(Path, paths)
        for file in (
            sorted(each for each in path.iterdir() if each.suffix.lower() == ".csv") if path.is_dir() else [path]
        )
    ]
    return [dr.read_returns(file).to_numpy() for file in found]


def _summarise(batches: list[dict[str, Any]]) -> dict[str, Any]:
    iterations = np.concatenate([batch["iterations"] for batch in batches])
    errors = np.array([error for batch in batches for error in batch["errors"]], dtype=float)
    differenced = np.array([error for batch in batches for error in batch.get("gradient_errors", [])], dtype=float)
    return {
        "problems": len(iterations),
        "failed": sum(len(batch["failed"]) for batch in batches),
        "non-finite gradients": sum(batch["non_finite"] for batch in batches),
        "mean iterations": float(iterations.mean()),
        "most iterations": int(iterations.max()),
        "compared": int(np.isfinite(errors).sum()),
        "Clarabel failed": int(np.isnan(errors).sum()),
        "disagree": int((errors > AGREEMENT).sum()),
        "largest error": float(np.nanmax(errors, initial=0)),
        "differenced": len(differenced),
        "wrong gradients": int((~(differenced <= GRADIENT_ERROR)).sum()),
        "largest gradient error": float(differenced.max(initial=0)),
    }


def _summarise_path(batches: list[dict[str, Any]], path: str, smoothed: bool) -> dict[str, Any]:
    rows = [row for batch in batches if batch.get("smoothed") == smoothed for row in batch["paths"].get(path, [])]
    values, slopes, jumps = np.array(rows, dtype=float).reshape(-1, 3).T
    slopes = slopes[jumps == 0]
    return {
        "problems": len(values),
        "failed": int(np.isnan(values).sum()),
        "disagree": int((values > PATH_AGREEMENT).sum()),
        "largest error": float(np.nanmax(values, initial=0)),
        "decision jumps": int(jumps.sum()),
        "other gradients": int((~(slopes <= GRADIENT_ERROR)).sum()),
        "largest gradient error": float(np.nanmax(slopes, initial=0)),
    }


def _summarise_units(batches: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    errors = np.array([batch["unit_error"] for batch in batches if "unit_error" in batch], dtype=float)
    failed, wrong = int(np.isnan(errors).sum()), int((errors > units.UNIT_ERROR).sum())
    row = {"problems": len(errors), "failed": failed, "disagree": wrong, "largest error": np.nanmax(errors, initial=0)}
    return {"from 1e-6 to 1e9": row} if len(errors) else {}


def _summarise_written(batches: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    errors = np.array([batch["written"] for batch in batches if "written" in batch], dtype=float).reshape(-1, 2)
    values, gradients = errors.T
    row = {"problems": len(errors), "failed": int(np.isnan(errors).any(1).sum())}
    row |= {"disagree": int((values > AGREEMENT).sum()), "largest error": np.nanmax(values, initial=0)}
    row |= {"wrong gradients": int((gradients > GRADIENT_ERROR).sum())}
    return (
        {"random expressions": row | {"largest gradient error": np.nanmax(gradients, initial=0)}} if len(errors) else {}
    )


def _summarise_calibrations(batches: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    found = [batch["calibration"] for batch in batches if "calibration" in batch]
    row = {"problems": len(found)} | {each: found.count(each) for each in calibrating.OUTCOMES}
    return {"in any units": row} if found else {}


def _format_totals(name: str, rows: dict[str, dict[str, Any]]) -> str:
    return format_table([name, *next(iter(rows.values()))], [[label, *each.values()] for label, each in rows.items()])


def _measure_growths(config: Config) -> dict[str, dict[str, Any]]:
    steps = whole_number("experiment.training_steps", config["experiment"].get("training_steps", 0), 0)
    if steps and not leaks.STATUS.exists():
        raise dr.InputError("experiment.training_steps measures memory as only Linux reports it. Set it to 0.")
    cases = list(product(leaks.ROUTES, (0.0, 0.01))) * bool(steps)
    rows = {}
    for route, smoothing in tqdm(cases, "Memory", disable=not (config["progress"] and cases)):
        growth = leaks.measure_growth(route, smoothing, steps, config["device"])
        name = f"{route}, {'smoothed' if smoothing else 'exact'}"
        rows[name] = {"steps": steps, "bytes for each": round(growth), "leaks": int(growth > leaks.MOST_GROWTH)}
    return rows


def run(config: Config, folder: Path) -> float:
    problems, compared = read_counts(config, problems=1, compared=0)
    differenced = number("experiment.differenced", config["experiment"]["differenced"], 0, 1)
    extended = number("experiment.extended", config["experiment"].get("extended", 0), 0, 1)
    paths = [str(path) for path in np.atleast_1d(config["experiment"]["files"])]
    against = [choice("experiment.against", path, PATHS) for path in config["experiment"].get("against", [])]
    journal = Journal(folder, {key: config[key] for key in ("seed", "experiment", "backend")})
    tables, starts = _read_tables(paths), range(0, problems, BATCH)
    shares = [len(share) for share in np.array_split(range(min(compared, problems)), len(starts))]
    options = {
        "backend": config["backend"]["name"],
    } | {name: value for name, value in config["backend"].items() if name in ("newton", "native")}
    print(journal.status(), flush=True)
    for index, start in enumerate(tqdm(starts, "Stress", unit="batch", disable=not config["progress"])):
        if str(index) not in journal.units:
            batch = draw(config["seed"], index, min(BATCH, problems - start), tables, GUESTS.get(index % CYCLE))
            if np.random.default_rng([config["seed"], index, 3]).random() < extended:
                batch = extend(batch, config["seed"], index)
            chosen = np.random.default_rng([config["seed"], index, 1]).random() < differenced
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*nearly equally good")  # the run draws ties on purpose
                result = check(batch, config["device"], shares[index], BATCH * chosen, **options)
                errors = {path: path_errors(batch, config["device"], options, path) for path in against}
                result["unit_error"] = units.measure_error(
                    units.draw(config["seed"], index), config["device"], **options
                )
                if index % WRITTEN_EVERY == 0:  # some have cones that the torch back end does not take
                    own = options | {"backend": "auto"} if options["backend"] == "torch" else options
                    result["written"] = written.check(config["seed"], index // WRITTEN_EVERY, **own)
                if index % CALIBRATED_EVERY == 0:
                    place = config["seed"], index // CALIBRATED_EVERY, config["device"]
                    result["calibration"] = calibrating.check(*place, **options)
            journal.add(str(index), result | {"paths": errors, "smoothed": batch.smoothing > 0})
    batches = list(journal.units.values())
    names = dict.fromkeys(batch["set"] for batch in batches)
    totals = {name: _summarise([batch for batch in batches if batch["set"] == name]) for name in names} | {
        "All": _summarise(batches)
    }
    failures = [f"batch {index}, {text}" for index, batch in journal.units.items() for text in batch["failed"]]
    kinds = {"exact": False, "smoothed": True}
    others = {f"{path}, {kind}": _summarise_path(batches, path, kinds[kind]) for path in against for kind in kinds}
    rescaled, modelled, memory = _summarise_units(batches), _summarise_written(batches), _measure_growths(config)
    calibrated = _summarise_calibrations(batches)
    rows = totals["All"], *(row for table in (others, rescaled, modelled, calibrated, memory) for row in table.values())
    objective = sum(each.get(key, 0) for each in rows for key in FAULTS)
    content = {
        "objective": objective,
        "sets": totals,
        "paths": others,
        "units": rescaled,
        "written": modelled,
        "calibrated": calibrated,
        "memory": memory,
        "failures": failures,
        "config": config,
    }
    files.write_json(folder / "result.json", content)
    print(_format_totals("Set", totals), *failures, sep="\n")
    tables_by_title = {
        "Against": others,
        "In other units": rescaled,
        "In cvxpy": modelled,
        "Calibrated": calibrated,
        "Memory kept in training": memory,
    }
    for title, table in tables_by_title.items():
        if table:
            print(f"\n{_format_totals(title, table)}")
    print(f"\nWrote result.json to {folder}")
    return objective
