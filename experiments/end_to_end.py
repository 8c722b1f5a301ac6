"""A network that sets the scenarios and the radius, trained on the realised mean-CVaR of the layer's decisions.

Under `torchrun`, each process takes its share of every batch.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from tqdm import tqdm

import drlayers as dr
from drlayers.extend import number, tail_mean

from .helpers import regimes
from .helpers.building import Config, build_layer, read_counts
from .helpers.intervals import half_width
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.plots import drawing
from .helpers.reports.text import format_table

LABELS = {
    "constant": "Best constant parameters",
    "prediction": "Trained for prediction",
    "decision": "Trained end to end",
}
SCENARIOS = 24
SMOOTHING = 0.01
PREDICTION_STEPS = 300
TEST_RETURNS = 500
RADII = torch.logspace(-2, 0.5, 6, dtype=torch.float64)
GAMMAS = torch.tensor([1.05, 1.5, 4.0], dtype=torch.float64)


class Forecaster(nn.Module):
    """From features to each asset's mean and deviation, and a factor on the radius."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(regimes.FEATURES, 16), nn.Tanh(), nn.Linear(16, 2 * regimes.ASSETS + 1))

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, log_deviation, log_factor = self.layers(features).split([regimes.ASSETS, regimes.ASSETS, 1], -1)
        return mean, log_deviation.exp(), log_factor[..., 0].exp()


class Policy(nn.Module):
    """Stretches past residuals by the forecast, and hands them to the layer as scenarios."""

    def __init__(self, forecaster: Forecaster, residuals: Tensor, layer: dr.RobustPortfolio) -> None:
        super().__init__()
        self.forecaster, self.layer, self.residuals = forecaster, layer, residuals
        self.threshold = nn.Parameter(residuals.new_ones(()))  # CVaR's, so that the loss is a plain mean over days
        self.sets_radius = False

    def forward(self, features: Tensor, **arguments: Tensor) -> Tensor:
        mean, deviation, factor = self.forecaster(features)
        if self.sets_radius:
            arguments["radius"] = self.layer.ambiguity.radius * factor
        return self.layer(mean[:, None] + deviation[:, None] * self.residuals, **arguments)


def mean_cvar(losses: Tensor, loss: nn.Module) -> Tensor:
    """Of equally likely losses (..., N)."""
    c, alpha = loss.get_buffer("c"), loss.get_buffer("alpha")
    return losses.mean(-1) + c * tail_mean(losses, torch.full_like(losses, 1 / losses.shape[-1]), alpha)


def _fit_forecaster(forecaster: Forecaster, features: Tensor, returns: Tensor) -> None:
    optimiser = torch.optim.Adam(forecaster.parameters(), 0.02)
    for _ in range(PREDICTION_STEPS):
        mean, deviation, _ = forecaster(features)
        optimiser.zero_grad()
        nn.functional.gaussian_nll_loss(mean, returns, deviation.square()).backward()
        optimiser.step()


@torch.no_grad()
def _choose_constants(layer: dr.RobustPortfolio, decide: Callable[..., Tensor], returns: Tensor) -> None:
    """Set the radius and γ to the grid point whose decisions did best on these training days."""
    radii, gammas = torch.cartesian_prod(RADII, GAMMAS).to(returns.device).T
    weights = decide(radius=radii[:, None], gamma=gammas[:, None])
    best = mean_cvar(-(weights * returns).sum(-1), layer.loss).argmin()
    layer.ambiguity.radius, layer.ambiguity.gamma = radii[best], gammas[best]


def _train(policy: Policy, data: TensorDataset, config: Config, seed: int, bar: tqdm) -> list[float]:
    options, loss = config["experiment"], policy.layer.loss
    world, rank = (distributed.get_world_size(), distributed.get_rank()) if distributed.is_initialized() else (1, 0)
    sampler: DistributedSampler[Tensor] = DistributedSampler(data, world, rank, seed=seed)
    loader = DataLoader(data, max(1, options["batch_size"] // world), sampler=sampler)
    model = nn.parallel.DistributedDataParallel(policy) if distributed.is_initialized() else policy
    optimiser = torch.optim.Adam(policy.parameters(), options["learning_rate"])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options["epochs"] * len(loader))
    curve = []
    for epoch in range(options["epochs"]):
        sampler.set_epoch(epoch)
        for features, returns in loader:
            losses = -(model(features) * returns).sum(1)
            objective = (losses + loss.c * (policy.threshold + (losses - policy.threshold).relu() / loss.alpha)).mean()
            optimiser.zero_grad()
            objective.backward()
            optimiser.step()
            schedule.step()
            curve.append(objective.item())
            bar.update(1 / (options["epochs"] * len(loader)))
    return curve


def _run_seed(config: Config, seed: int, bar: tqdm) -> dict[str, float | list[float]]:
    options, generator = config["experiment"], torch.Generator().manual_seed(seed)
    features, returns, test_features, test_returns = (
        part.to(config["device"])
        for sizes in ((options["days"], 1), (options["test_states"], TEST_RETURNS))
        for part in regimes.draw(*sizes, generator)
    )
    returns = returns[:, 0]
    # All three use one layer, so the comparison is of its inputs alone.
    layer = build_layer(config, dr.LinearCRSO(0.1, 1.5, learn=("gamma",)), smoothing=SMOOTHING, tolerance=1e-3)

    @torch.no_grad()
    def tested(weights: Tensor) -> float:
        return float(mean_cvar(-(weights[..., None, :] * test_returns).sum(-1).flatten(), layer.loss))

    # Without features, one solve serves every day, so it can afford far more scenarios.
    history = returns[: 20 * SCENARIOS]
    _choose_constants(layer, lambda **constants: layer(history, **constants), returns)
    result: dict[str, float | list[float]] = {"constant": tested(layer(history))}

    torch.manual_seed(seed)
    forecaster = Forecaster().to(config["device"])
    _fit_forecaster(forecaster, features, returns)
    with torch.no_grad():
        mean, deviation, _ = forecaster(features)
        policy = Policy(forecaster, _match_moments((returns - mean) / deviation), layer)
        _choose_constants(layer, lambda **constants: policy(features[:128], **constants), returns[:128])
        weights = policy(test_features)
        result["prediction"] = tested(weights)
        policy.threshold.copy_((-(policy(features[:128]) * returns[:128]).sum(1)).quantile(1 - float(layer.loss.alpha)))
        for parameter in forecaster.layers[-1].parameters():
            parameter[-1] = 0  # the radius's factor starts at one

    policy.sets_radius = True
    result["curve"] = _train(policy, TensorDataset(features, returns), config, seed, bar)
    with torch.no_grad():
        return result | {"decision": tested(policy(test_features))}


def _match_moments(residuals: Tensor) -> Tensor:
    """A few residuals, adjusted to have the mean and covariance of them all, so that their luck harms no method."""
    few = residuals[:SCENARIOS] - residuals[:SCENARIOS].mean(0)
    own, wanted = (torch.linalg.cholesky(part.T.cov(correction=0)) for part in (few, residuals))
    return residuals.mean(0) + few @ (wanted @ own.inverse()).T


def _report(folder: Path, config: Config, runs: list[dict[str, float | list[float]]]) -> None:
    losses = {name: np.array([each[name] for each in runs]) for name in LABELS}
    gaps = {name: values - losses["decision"] for name, values in losses.items() if name != "decision"}
    with drawing(folder / "end_to_end.png", 9, 3.4) as figure:
        training, test = figure.subplots(1, 2)
        training.plot(np.mean([each["curve"] for each in runs], 0), linewidth=0.8)
        training.set(title="Training loss through the layer, mean over seeds", xlabel="step")
        test.plot(np.array(list(losses.values())), "o-", linewidth=0.8)
        test.set_xticks(range(len(LABELS)), [text.replace(" ", "\n", 1) for text in LABELS.values()])
        test.set(title="Mean-CVaR out of sample (%), one line for each seed")
    content = {"objective": losses["decision"].mean(), "losses": losses, "runs": runs, "config": config}
    files.write_json(folder / "result.json", content)
    rows = [
        [text, f"{losses[name].mean():.2f}"]
        + (
            [f"{gaps[name].mean():+.2f}±{half_width(gaps[name]):.2f}", f"{(gaps[name] > 0).sum()} of {len(runs)}"]
            if name in gaps
            else ["", ""]
        )
        for name, text in LABELS.items()
    ]
    print(format_table(["Out of sample", "Mean-CVaR (%)", "Above end to end, ±95%", "End to end wins"], rows))
    print(f"\nWrote result.json and end_to_end.png to {folder}")


def run(config: Config, folder: Path) -> float:
    seeds, *_ = read_counts(config, seeds=1, days=2 * SCENARIOS, epochs=1, batch_size=1, test_states=1)
    number("experiment.learning_rate", config["experiment"]["learning_rate"], 0, ends=False)
    if config["loss"]["name"] != "MeanCVaR" or config["data"]["name"] != "market":
        raise dr.InputError("experiment=end_to_end simulates its own market, and needs loss=mean_cvar.")
    if launched := "RANK" in os.environ and "WORLD_SIZE" in os.environ:
        if config["device"] == "cuda":
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        distributed.init_process_group("nccl" if config["device"].startswith("cuda") else "gloo")
    leads = not launched or distributed.get_rank() == 0
    settings = {key: config[key] for key in ("seed", "loss", "constraints", "backend")}
    journal = Journal(folder, settings | {"experiment": config["experiment"] | {"seeds": None}})
    if launched:  # the others must skip what the leader skips
        shared = [journal.units]
        distributed.broadcast_object_list(shared)
        journal.units = shared[0]
    if leads:
        print(journal.status(), flush=True)
    keys = [str(1000 * config["seed"] + index) for index in range(seeds)]
    layout, done = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}", sum(key in journal.units for key in keys)
    with tqdm(
        total=seeds + 1e-6, initial=done, desc="Training", bar_format=layout, disable=not (config["progress"] and leads)
    ) as bar:
        for key in (key for key in keys if key not in journal.units):
            journal.units[key] = _run_seed(config, int(key), bar)
            if leads:
                journal.add(key, journal.units[key])
    if launched:
        distributed.destroy_process_group()
    if leads:
        _report(folder, config, [journal.units[key] for key in keys])
    return float(np.mean([journal.units[key]["decision"] for key in keys]))
