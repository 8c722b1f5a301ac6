"""Learning which past days resemble today, through a robust newsvendor, by the protocol of the package ddop."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from tqdm import tqdm

import drlayers as dr

from .helpers.building import Config, read_counts
from .helpers.intervals import block_resamples, interval
from .helpers.reports import files
from .helpers.reports.text import format_table

SPARE, MISSING = 5.0, 15.0
TRAINING, WEEK, BATCH, CHECK_EVERY = 0.75, 7, 32, 10
CATEGORIES = ("weekday", "month", "year")


def _compute_costs(orders: Tensor, demands: Tensor) -> Tensor:
    return torch.maximum(SPARE * (orders - demands), MISSING * (demands - orders))


class Kernel(nn.Module):
    """Weighs the known days by a distance with one learned scale for each feature, which the products share."""

    def __init__(self, features: Tensor, groups: Tensor, demands: Tensor, robust: bool) -> None:
        super().__init__()
        self.features, self.groups, self.demands = features, groups, demands
        self.scales = nn.Parameter(features.new_full([int(groups.max()) + 1], -3.0))
        ball = dr.Wasserstein(0.1, order=2, relative=True, learn=("radius",))
        self.layer = dr.RobustDecision(
            ball if robust else dr.Empirical(), dr.Newsvendor(SPARE, MISSING), smoothing=0.02, tolerance=1e-3
        )

    def forward(self, features: Tensor, hidden: Tensor | None = None) -> Tensor:
        """The orders (days, products). Each day may have some known days hidden from it."""
        distances = (features[:, None] - self.features).square() @ self.scales.exp()[self.groups]
        weights = (-distances if hidden is None else (-distances).masked_fill(hidden, -torch.inf)).softmax(1)
        return self.layer(self.demands.T[..., None], weights[:, None])[..., 0]

    def steps(self, seed: int) -> Iterator[None]:
        """Yields before each step. A day must not see itself, nor its neighbours, which a later day will not have."""
        optimiser, generator = torch.optim.Adam(self.parameters(), 0.15), torch.Generator().manual_seed(seed)
        known = torch.arange(len(self.demands), device=self.demands.device)
        while True:
            yield
            days = known[torch.randperm(len(known), generator=generator)[:BATCH]]
            orders = self(self.features[days], (days[:, None] - known).abs() <= 2 * WEEK)
            optimiser.zero_grad()
            _compute_costs(orders, self.demands[days]).sum(1).mean().backward()
            optimiser.step()


def _order_by_kernels(
    config: Config, features: Tensor, groups: Tensor, demands: Tensor, first: int, robust: bool
) -> tuple[Tensor, dict[str, Any]]:
    """The mean order of several kernels, since one's training amplifies rounding and the luck of its minibatches.

    The last quarter of the training days chooses the number of steps.
    """
    split, most, count = int(TRAINING * first), config["experiment"]["steps"], config["experiment"]["kernels"]

    def trained(known: int, steps: int) -> Iterator[list[Kernel]]:
        kernels = [Kernel(features[:known], groups, demands[:known], robust) for _ in range(count)]
        runs = [kernel.steps(count * config["seed"] + index) for index, kernel in enumerate(kernels)]
        return (kernels for _ in islice(zip(*runs, strict=True), 0, steps + 1, CHECK_EVERY))

    @torch.no_grad()
    def orders(kernels: list[Kernel], days: slice) -> Tensor:
        return torch.stack([kernel(features[days]) for kernel in kernels])

    held_out, costs = slice(split, first), {}
    for check, kernels in enumerate(trained(split, most)):
        costs[check * CHECK_EVERY] = float(
            _compute_costs(orders(kernels, held_out).mean(0), demands[held_out]).sum(1).mean()
        )
    steps = min(costs, key=costs.__getitem__)
    *_, kernels = trained(first, steps)
    each, scales = orders(kernels, slice(first, None)), [kernel.scales.detach().exp() for kernel in kernels]
    alone = _compute_costs(each, demands[first:]).sum(2).mean(1)
    return each.mean(0), {"steps": steps, "validation": costs, "scales": torch.stack(scales), "alone": alone}


def _order_by_neighbours(features: Tensor, demands: Tensor, first: int) -> Tensor:
    """The critical quantile of the nearest days. Ten-fold validation chooses their number for each product."""

    def orders(days: Tensor, known: Tensor, count: int) -> Tensor:
        nearest = known[torch.cdist(features[days], features[known]).argsort(dim=1, stable=True)[:, :count]]
        return demands[nearest].sort(1).values[:, int(np.ceil(count * MISSING / (SPARE + MISSING))) - 1]

    days = torch.arange(len(demands), device=demands.device)
    known, options = days[:first], range(1, min(100, first // 2), 2)
    folds = [(fold, known[~torch.isin(known, fold)]) for fold in known.tensor_split(10)]
    costs = [
        torch.cat([_compute_costs(orders(*fold, count), demands[fold[0]]) for fold in folds]).sum(0)
        for count in options
    ]
    best = torch.stack(costs).argmin(0).tolist()
    return torch.stack([orders(days[first:], known, options[pick])[:, product] for product, pick in enumerate(best)], 1)


def run(config: Config, folder: Path) -> float:
    products, *_ = read_counts(config, products=1, steps=0, kernels=1)
    frame = pd.read_csv(str(config["experiment"]["path"]), index_col=0)
    if len(frame) < 100 or frame.shape[1] <= products or frame.isna().any(axis=None):
        raise dr.InputError(
            f"experiment.path needs 100 days or more, with features and {products} demands, and no gaps."
        )
    first, given = int(TRAINING * len(frame)), frame.iloc[:, :-products]
    parts = [
        pd.get_dummies(column) if name in CATEGORIES or column.dtype.kind not in "biuf" else column.to_frame()
        for name, column in given.items()
    ]
    demands = torch.tensor(frame.iloc[:, -products:].to_numpy(float), device=config["device"])
    features = demands.new_tensor(np.hstack([part.to_numpy(float) for part in parts]))
    groups = torch.tensor([index for index, part in enumerate(parts) for _ in part], device=config["device"])
    deviations = features[:first].std(0, correction=0)
    features = (features - features[:first].mean(0)) / deviations.where(deviations > 0, torch.inf)

    rank, learned = int(np.ceil(first * MISSING / (SPARE + MISSING))) - 1, {}
    with torch.no_grad():
        orders = {
            "Sample average": demands[:first].sort(0).values[rank],
            "Nearest neighbours": _order_by_neighbours(features, demands, first),
            "Kernel, untrained": Kernel(features[:first], groups, demands[:first], True)(features[first:]),
        }
    for name, robust in tqdm(
        (("Kernel, learned", False), ("Kernel, learned robustly", True)), "Restaurant", disable=not config["progress"]
    ):
        orders[name], learned[name] = _order_by_kernels(config, features, groups, demands, first, robust)

    costs = {name: _compute_costs(each, demands[first:]).cpu().numpy() for name, each in orders.items()}
    resamples = block_resamples(len(demands) - first, WEEK, np.random.default_rng(config["seed"]))
    leads = {
        name: interval((each - costs["Nearest neighbours"]).sum(1)[resamples].mean(1)) for name, each in costs.items()
    }
    rows = [
        [
            name,
            *(f"{cost:.2f}" for cost in (*each.mean(0), each.mean(0).sum())),
            "{:+.1f} to {:+.1f}".format(*leads[name]),
        ]
        for name, each in costs.items()
    ]
    objective = float(costs["Kernel, learned robustly"].sum(1).mean())
    means = {name: each.mean(0) for name, each in costs.items()}
    content = {"objective": objective, "costs": means, "intervals": leads, "features": list(given), "learned": learned}
    files.write_json(folder / "result.json", content | {"config": config})
    header = ["Mean cost of a day", *map(str, frame.columns[-products:]), "All", "Less the neighbours', 95%"]
    print(f"\n{format_table(header, rows)}\n")
    for name, each in learned.items():
        print(f"{name}: its kernels alone cost {each['alone'].min():.1f} to {each['alone'].max():.1f}.")
    print(f"\nWrote result.json to {folder}")
    return objective
