"""The `drlayers` command: one Hydra application that runs the chosen experiment."""

import importlib
import math
import os
import sys
import warnings
from contextlib import chdir
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from drlayers._experiments.helpers.building import resolve_correlation
from drlayers._experiments.helpers.options import refuse_ignored_files, refuse_ignored_options
from drlayers._experiments.helpers.reports.earlier import keep_apart
from drlayers._experiments.helpers.reports.progress import show_solves
from drlayers._experiments.helpers.reports.text import escape_controls

from . import InputError, SolverError
from ._layers.arguments.memory import explain_out_of_memory
from ._overrides import quote_overrides, read_mapping
from .extend import whole_number

_OPTIONS_HINT = "drlayers --help lists the options."


def _choose_threads(asked: int | None) -> int:
    """A sweep's workers share the cores between them."""
    if asked is not None:
        return whole_number("threads", asked, 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = HydraConfig.get().launcher.get("n_jobs") or 1
    workers = workers if workers > 0 else max(1, cores + 1 + workers)
    return max(1, min(torch.get_num_threads(), cores // workers))


def _probe_device(device: Any) -> str | None:
    try:
        torch.ones(1, dtype=torch.float64, device=device).add(1).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        return str(error).partition("\n")[0]
    return None


def _choose_device(asked: Any) -> str:
    if asked == "auto":
        return "cuda" if torch.cuda.is_available() and _probe_device("cuda") is None else "cpu"
    if (reason := _probe_device(asked)) is not None:
        raise InputError(f"device={asked} cannot compute in float64 here ({reason}). Try device=auto.")
    return str(asked)


@hydra.main(config_path="pkg://drlayers._configs", config_name="config", version_base="1.3")
def application(config: DictConfig) -> float:
    """Returns the experiment's objective, for Hydra's sweepers to minimise."""
    job: Any = HydraConfig.get()
    folder, name = Path(job.runtime.output_dir), OmegaConf.select(config, "experiment.name")
    with keep_apart(folder, name, job.mode == RunMode.MULTIRUN):
        return _run(config, job, folder)


def _run(config: DictConfig, job: Any, folder: Path) -> float:
    try:
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is needed. Add {error.full_key}=... to the command.") from None
    for source in job.runtime.config_sources:
        if source.provider == "command-line":
            refuse_ignored_files(Path(source.path), job.job.config_name or "config", dict(job.runtime.choices))
    refuse_ignored_options(settings, OmegaConf.to_yaml(config) + OmegaConf.to_yaml(job))
    settings["constraints"] = {name: read_mapping(each) for name, each in settings["constraints"].items()}
    whole_number("seed", settings["seed"], 0)
    settings |= {"device": _choose_device(settings["device"]), "threads": _choose_threads(settings["threads"])}
    torch.set_num_threads(settings["threads"])
    experiment = importlib.import_module(f"drlayers._experiments.{settings['experiment']['name']}")
    try:
        # Paths are relative to where the command was typed, even if Hydra has moved into the run's folder.
        with chdir(job.runtime.cwd), show_solves(settings["progress"]), explain_out_of_memory():
            return float(experiment.run(resolve_correlation(settings), folder))
    except SolverError as error:
        if job.mode != RunMode.MULTIRUN:
            raise
        # A sweep may well try limits that conflict. That trial is the worst possible, and the others go on.
        print(f"Trial {' '.join(job.overrides.task)} has no result: {escape_controls(str(error))}", file=sys.stderr)
        return math.inf


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {escape_controls(str(message))}", file=sys.stderr)


def main() -> None:
    # Have Hydra pass errors on, so that a user's mistake prints as one message and only a bug as a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    warnings.showwarning = _show_warning
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.argv[1:] = quote_overrides(sys.argv[1:])
    try:
        application()
    except (InputError, SolverError, OSError, torch.cuda.OutOfMemoryError) as error:
        sys.exit(f"Error: {escape_controls(str(error))}")
    except (HydraException, OmegaConfBaseException) as error:
        lines = str(error).partition("Config search path")[0].strip().splitlines()
        message = "\n".join(escape_controls(line.expandtabs(2)) for line in lines)
        quoting = " Quote a value with spaces or signs: 'data.path=\"my file.csv\"'." * ("To append" not in message)
        sys.exit(f"Error: {message}\n{_OPTIONS_HINT}{quoting}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
