"""The main job's calibrated bounds. Its tuned layer's worst-case loss is no such thing."""

import time
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

import drlayers as dr
from drlayers.extend import number

from ..building import Config, build_layer
from ..promising.bounds import SETS, TOLERANCE, Windows, bound_by_value

RADII_TRIED = 20  # about how many a calibration takes


def read_confidence(config: Config) -> float | None:
    given = config["experiment"].get("confidence", 0.9)
    return None if given is None else number("experiment.confidence", given, 0, 1, ends=False)


def calibrate_sets(config: Config, history: Tensor, fresh: Windows, latest: Tensor) -> dict[str, Any]:
    """For each set, its calibration and how it fared on the fresh windows, or why there is none."""
    if (confidence := read_confidence(config)) is None:
        return {}
    found = {}
    for name in tqdm(SETS, "Calibrating", disable=not config["progress"]):
        layer = build_layer(config, SETS[name]())
        layer.on_failure, layer.tolerance = "mask", max(layer.tolerance, TOLERANCE)
        try:
            found[name] = _calibrate(
                layer, confidence, history, fresh, latest, config["experiment"].get("seconds", 100)
            )
        except (dr.InputError, dr.SolverError) as error:  # which must not cost the user the tuned portfolio
            found[name] = {"refused": str(error)}
    return found


@torch.no_grad()
def _calibrate(
    layer: dr.RobustPortfolio, confidence: float, history: Tensor, fresh: Windows, latest: Tensor, seconds: float
) -> dict[str, Any]:
    window, hold, times = len(latest), fresh.future.shape[1], []
    for _ in range(2):  # a shape's first solve is slower
        start = time.perf_counter()
        layer.solve(latest)
        times.append(time.perf_counter() - start)
    if (needed := min(times) * RADII_TRIED * (len(history) - window) / hold) > seconds:
        return {"refused": f"It would take about {needed:.0f} s. Raise experiment.seconds to allow that."}
    report = dr.calibrate(layer, history, window=window, hold=hold, confidence=confidence, promise="value")
    own = {"confidence": confidence, "hold": hold, "radius": report.radius, "latest": layer.solve(latest).value.item()}
    return own | {"calibrated_on": report.windows} | bound_by_value(layer, fresh).describe()
