"""Many awkward problems on the torch back end, with a sample of the answers checked against Clarabel's."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

import drlayers as dr
from drlayers._problem.units import spread_of
from drlayers._reports import files
from drlayers._reports.journal import Journal
from drlayers._reports.text import table

from .building import Config, counts
from .stress_cases import Array, Batch, draw

BATCH = 25
AGREEMENT = 1e-4  # of the larger of the value and the returns' deviation


def solve(batch: Batch, device: str = "cpu", compared: int = 0) -> dict[str, Any]:
    """Solve a batch, differentiate it in every input, and compare the values of its first problems with Clarabel's."""
    returns = batch.returns.to(device).requires_grad_()
    arguments = {name: value.to(device).requires_grad_() for name, value in batch.arguments.items()}
    solution = dr.RobustPortfolio(batch.ambiguity, dr.MeanCVaR(), backend="torch", on_failure="mask").solve(
        returns, **arguments
    )
    gradients = torch.autograd.grad(
        solution.decision[:, 0].sum() + solution.value.nansum(), [returns, *arguments.values()]
    )
    finite = torch.cat([gradient.reshape(len(returns), -1) for gradient in gradients], 1).isfinite().all(1)
    errors = []
    if compared:
        with torch.no_grad():
            peer = dr.RobustPortfolio(batch.ambiguity, dr.MeanCVaR(), backend="cvxpylayers", on_failure="mask")
            values = peer.solve(
                returns[:compared], **{name: value[:compared] for name, value in arguments.items()}
            ).value
            # Where the returns do not vary, their size stands for their deviation, as it does in the solvers.
            scales = values.abs().maximum(
                spread_of(returns, torch.ones_like(returns[..., 0]) / returns.shape[1])[:compared]
            )
            errors = ((solution.value[:compared] - values).abs() / scales).tolist()
    return {
        "set": type(batch.ambiguity).__name__,
        "iterations": solution.iterations.tolist(),
        "failed": [f"{item}: {batch.traits[item]}" for item in (~solution.converged).nonzero()[:, 0].tolist()],
        "non_finite": int((~finite).sum()),
        "errors": errors,  # NaN where Clarabel failed
    }


def _tables(paths: list[str]) -> list[Array]:
    found = [
        file
        for path in map(Path, paths)
        for file in (
            sorted(each for each in path.iterdir() if each.suffix.lower() == ".csv") if path.is_dir() else [path]
        )
    ]
    return [dr.read_returns(file).to_numpy() for file in found]


def _totals(batches: list[dict[str, Any]]) -> dict[str, Any]:
    iterations = np.concatenate([batch["iterations"] for batch in batches])
    errors = np.array([error for batch in batches for error in batch["errors"]], dtype=float)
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
    }


def run(config: Config, folder: Path) -> float:
    problems, compared = counts(config, problems=1, compared=0)
    paths = [str(path) for path in np.atleast_1d(config["experiment"]["files"])]
    journal = Journal(folder, {key: config[key] for key in ("seed", "experiment")})
    tables, starts = _tables(paths), range(0, problems, BATCH)
    shares = [len(share) for share in np.array_split(range(min(compared, problems)), len(starts))]
    print(journal.status(), flush=True)
    for index, start in enumerate(tqdm(starts, "Stress", unit="batch", disable=not config["progress"])):
        if str(index) not in journal.units:
            batch = draw(config["seed"], index, min(BATCH, problems - start), tables)
            journal.add(str(index), solve(batch, config["device"], shares[index]))
    batches = list(journal.units.values())
    names = dict.fromkeys(batch["set"] for batch in batches)
    totals = {name: _totals([batch for batch in batches if batch["set"] == name]) for name in names} | {
        "All": _totals(batches)
    }
    failures = [f"batch {index}, item {text}" for index, batch in journal.units.items() for text in batch["failed"]]
    objective = sum(totals["All"][key] for key in ("failed", "non-finite gradients", "disagree"))
    files.write_json(
        folder / "result.json", {"objective": objective, "sets": totals, "failures": failures, "config": config}
    )
    print(
        table(["Set", *totals["All"]], [[name, *each.values()] for name, each in totals.items()]), *failures, sep="\n"
    )
    print(f"\nWrote result.json to {folder}")
    return objective
