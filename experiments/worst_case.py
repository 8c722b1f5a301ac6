"""The paper's Example 7: what Linear-CRSO and Rank-CRSO do to the dependence under a concave loss."""

import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import drlayers as dr

from .helpers.building import Config, read_counts
from .helpers.reports import files
from .helpers.reports.plots import drawing
from .helpers.reports.text import format_table

MATRIX = [[1.0, 0.5], [0.5, 1.0]]


def _describe(points: np.ndarray) -> dict[str, float]:
    return {
        "loss": -(points @ MATRIX * points).sum(1).mean(),
        "variance_1": points[:, 0].var(),
        "variance_2": points[:, 1].var(),
        "correlation": stats.pearsonr(*points.T).statistic,
        "rank_correlation": stats.spearmanr(points.round(6)).statistic,
    }


def run(config: Config, folder: Path) -> float:
    (count,), options = read_counts(config, samples=3), config["experiment"]
    with warnings.catch_warnings(action="ignore"):  # the warning about order 1 with the ℓ1 norm concerns portfolios
        sets = {
            "Linear-CRSO": dr.LinearCRSO(options["radius"], options["gamma"], order=1, norm=1),
            "Rank-CRSO": dr.RankCRSO(options["radius"], options["rank_radius"], order=1, norm=1),
        }
    samples = np.random.default_rng(config["seed"]).normal(1, np.sqrt(0.3), (count, 2))
    worst = {name: dr.quadratic_worst_case(each, samples, MATRIX).atoms.numpy() for name, each in sets.items()}
    described = {name: _describe(points) for name, points in ({"Samples": samples} | worst).items()}

    with drawing(folder / "worst_case.png", 9, 4.4) as figure:
        for axes, (name, points) in zip(figure.subplots(1, 2, sharex=True, sharey=True), worst.items(), strict=True):
            axes.plot(*np.stack([samples, points]).transpose(2, 0, 1), color="0.75", linewidth=0.8, zorder=1)
            axes.scatter(*samples.T, s=22, facecolors="none", edgecolors="C0", label="samples")
            axes.scatter(*points.T, s=12, color="C3", label="worst case")
            before, after = (described[key]["correlation"] for key in ("Samples", name))
            axes.set(title=f"{name}: correlation {before:.2f} → {after:.2f}", xlabel="ξ₁", ylabel="ξ₂", aspect="equal")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    objective = described["Linear-CRSO"]["loss"]
    content = {"objective": objective, "statistics": described, "samples": samples, "atoms": worst, "config": config}
    files.write_json(folder / "result.json", content)
    header = ["", *(name.replace("_", " ") for name in described["Samples"])]
    print(
        format_table(header, [[name, *(f"{value:.3f}" for value in each.values())] for name, each in described.items()])
    )
    print(f"\nWrote result.json and worst_case.png to {folder}")
    return objective
