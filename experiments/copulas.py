"""The paper's Table 1: distances between bivariate Gaussian copulas."""

from itertools import pairwise
from pathlib import Path

import drlayers as dr

from .helpers.building import Config, read_counts
from .helpers.reports import files
from .helpers.reports.text import format_table

HEADER = ["Correlations", "Fisher-Rao", "KL", "Burg", "Hellinger", "Bhattacharyya", "Total variation", "W2"]


def run(config: Config, folder: Path) -> float:
    (points,), correlations = read_counts(config, points=2), config["experiment"]["correlations"]
    if not isinstance(correlations, list) or len(correlations) < 2:
        raise dr.InputError("experiment.correlations must list at least two.")
    distances = {
        f"{first}, {second}": dr.gaussian_copula_distances(first, second, points=points, seed=config["seed"])
        for first, second in pairwise(correlations)
    }
    objective = list(distances.values())[-1]["wasserstein"]
    files.write_json(folder / "result.json", {"objective": objective, "distances": distances, "config": config})
    print(
        format_table(HEADER, [[pair, *(f"{value:.3f}" for value in each.values())] for pair, each in distances.items()])
    )
    print(f"\nWrote result.json to {folder}")
    return objective
