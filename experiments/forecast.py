"""Training a forecaster of returns through a robust portfolio, by the protocol of Costa and Iyengar's E2E-DRO."""

from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

import drlayers as dr
from drlayers.cvxpy import RobustLayer, Uncertain, expectation
from drlayers.extend import number

from .helpers.building import Config, read_counts
from .helpers.intervals import block_resamples, interval
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.text import format_table

SCENARIOS, HORIZON, YEAR, COST = 104, 14, 52, 0.001
TRAINING, REFITS = 0.6, 4  # the share of the rows that chooses the settings, and how often the rest is refitted
ERROR_PENALTY, BATCH = 0.5, 128
OPTIONS: dict[str, Any] = {"smoothing": 0.01, "tolerance": 1e-3}


class MeanCVaR(nn.Module):
    """Of the forecast plus the centred residuals."""

    def __init__(self, size: int, robust: bool) -> None:
        super().__init__()
        ball = dr.Wasserstein(0.05, relative=True, learn=("radius",))
        self.layer = dr.RobustPortfolio(ball if robust else dr.Empirical(), dr.MeanCVaR(10, 0.2), **OPTIONS)

    def forward(self, residuals: Tensor, forecasts: Tensor) -> Tensor:
        return self.layer(forecasts[:, None] + residuals - residuals.mean(1, keepdim=True))


class MeanVariance(nn.Module):
    """E2E-DRO's layer: the residuals' worst variance in a Hellinger ball, less a multiple of the forecast return.

    That multiple and the radius start in the middle of the ranges from which E2E-DRO draws them.
    """

    def __init__(self, size: int, robust: bool) -> None:
        super().__init__()
        residual, reward = Uncertain(size), cp.Parameter(size)
        weights, centre = cp.Variable(size, nonneg=True), cp.Variable()
        goal = expectation(cp.square(residual @ weights - centre)) - reward @ weights
        ball = dr.Divergence(0.3 * (1 - SCENARIOS**-0.5), "hellinger", learn=("radius",))
        problem = cp.Problem(cp.Minimize(goal), [cp.sum(weights) == 1])
        self.layer = RobustLayer(problem, ball if robust else dr.Empirical(), [reward], [weights], **OPTIONS)
        self.log_appetite = nn.Parameter(torch.tensor(0.06, dtype=torch.float64).log())

    def forward(self, residuals: Tensor, forecasts: Tensor) -> Tensor:
        return self.layer(residuals, self.log_appetite.exp() * forecasts)[0]


Model = type[MeanCVaR] | type[MeanVariance]


class Forecaster(nn.Module):
    """A linear forecast from least squares on, plus its latest residuals as scenarios."""

    def __init__(self, factors: Tensor, stocks: Tensor, robust: bool, model: Model = MeanCVaR) -> None:
        super().__init__()
        self.factors, self.stocks = factors, stocks
        self.units = stocks.std() / factors.std(0).where(factors.std(0) > 0, 1.0)[:, None]
        # The default driver rounds differently from call to call, and training amplifies that.
        self.fit = torch.linalg.lstsq(factors.cpu(), stocks.cpu(), driver="gelsd").solution.to(stocks)
        self.change = nn.Parameter(torch.zeros_like(self.fit))
        self.layer = model(stocks.shape[1], robust)

    def forward(self, factors: Tensor, stocks: Tensor, weeks: Tensor) -> tuple[Tensor, Tensor]:
        """The weights and the forecasts for these weeks, from what was known before each."""
        forecasts = factors @ (self.fit + self.units * self.change)
        residuals = (stocks - forecasts)[weeks[:, None] - torch.arange(SCENARIOS, 0, -1, device=weeks.device)]
        return self.layer(residuals, forecasts[weeks]), forecasts[weeks]

    def epochs(self, rate: float, seed: int) -> Iterator[None]:
        """Yields before each pass over the weeks that have their scenarios and their whole horizon."""
        optimiser = torch.optim.Adam([{"params": [self.change], "lr": rate / 5}])
        optimiser.add_param_group({"params": list(self.layer.parameters()), "lr": 5 * rate})
        generator, stocks = torch.Generator().manual_seed(seed), self.stocks
        while True:
            yield
            order = SCENARIOS + torch.randperm(len(stocks) - SCENARIOS - HORIZON + 1, generator=generator)
            for weeks in order.to(stocks.device).split(BATCH):
                weights, forecasts = self(self.factors, stocks, weeks)
                gains = (stocks[weeks[:, None] + torch.arange(HORIZON).to(weeks)] @ weights[..., None])[..., 0]
                error = (forecasts - stocks[weeks]).square().mean()
                optimiser.zero_grad()
                (ERROR_PENALTY * error - (gains.mean(1) / gains.std(1)).mean()).backward()
                optimiser.step()

    @torch.no_grad()
    def weights(self, factors: Tensor, stocks: Tensor, last: int) -> Tensor:
        """For the weeks from the end of its training rows to `last`."""
        return self(factors, stocks, torch.arange(len(self.stocks), last, device=stocks.device))[0]


def sharpe(gains: np.ndarray) -> np.ndarray:
    """The geometric yearly return over the yearly deviation, of weekly series (..., T)."""
    return np.expm1(YEAR * np.log1p(gains).mean(-1)) / (gains.std(-1, ddof=1) * YEAR**0.5)


def _train_and_trade(
    config: Config, factors: Tensor, stocks: Tensor, ends: list[int], robust: bool, trained: bool, kind: Model
) -> dict[str, Any]:
    rate, epochs, seed = 0.0, 0, config["seed"]
    if trained:  # the last third of the first rows chooses the rate and the epochs
        scores, split = {}, 2 * ends[0] // 3
        for rate in config["experiment"]["rates"]:
            model = Forecaster(factors[:split], stocks[:split], robust, kind)
            for epochs, _ in enumerate(islice(model.epochs(rate, seed), config["experiment"]["epochs"] + 1)):
                gains = (model.weights(factors, stocks, ends[0]) * stocks[split : ends[0]]).sum(1)
                scores[rate, epochs] = float(sharpe(gains.cpu().numpy()))
        rate, epochs = max(scores, key=scores.__getitem__)
    weights = []
    for end, last in pairwise(ends):
        model = Forecaster(factors[:end], stocks[:end], robust, kind)
        list(islice(model.epochs(rate, seed), epochs + 1))
        weights.append(model.weights(factors, stocks, last))
    return {"weights": torch.cat(weights), "rate": rate, "epochs": epochs}


def _format_row(weights: np.ndarray, returns: np.ndarray, resamples: np.ndarray) -> list[Any]:
    gains, equal = (weights * returns).sum(1), returns.mean(1)
    drifted = weights * (1 + returns) / (1 + gains[:, None])
    paid = gains - COST * np.abs(weights - np.vstack([weights[:1], drifted[:-1]])).sum(1)
    own = sharpe(gains[resamples])
    return [
        *(100 * np.expm1(YEAR * np.log1p(gains).mean()), 100 * gains.std(ddof=1) * YEAR**0.5, sharpe(gains)),
        *(interval(own), interval(own - sharpe(equal[resamples])), sharpe(paid)),
    ]


def run(config: Config, folder: Path) -> float:
    options, _ = config["experiment"], read_counts(config, epochs=0)
    for rate in options["rates"] or [0]:
        number("experiment.rates", rate, 0, ends=False)
    stock_frame, factor_frame = (dr.read_returns(str(options[key])) for key in ("stocks", "factors"))
    if (
        not stock_frame.index.equals(factor_frame.index)
        or stock_frame.isna().any(axis=None)
        or factor_frame.isna().any(axis=None)
    ):
        raise dr.InputError("experiment.stocks and experiment.factors need the same dates, and no gaps.")
    stocks = torch.tensor(stock_frame.to_numpy()[1:], device=config["device"])
    factors = nn.functional.pad(stocks.new_tensor(factor_frame.to_numpy()[:-1]), (1, 0), value=1.0)
    first = round(TRAINING * len(stocks))
    if 2 * first // 3 < SCENARIOS + HORIZON:
        raise dr.InputError(f"experiment=forecast needs at least 300 weeks, but there are {len(stocks)}.")
    ends = [first + round(index * (len(stocks) - first) / REFITS + 1e-9) for index in range(REFITS + 1)]
    journal = Journal(folder, {key: config[key] for key in ("seed", "experiment")})
    print(journal.status(), flush=True)
    methods: dict[str, tuple[bool, bool, Model]] = {
        "Predict, then optimise": (False, False, MeanCVaR),
        "Predict, then optimise robustly": (True, False, MeanCVaR),
        "End to end, nominal": (False, True, MeanCVaR),
        "End to end, robust": (True, True, MeanCVaR),
        "Variance: predict, then optimise": (False, False, MeanVariance),
        "Variance: predict, then optimise robustly": (True, False, MeanVariance),
        "Variance: end to end, nominal": (False, True, MeanVariance),
        "Variance: end to end, robust": (True, True, MeanVariance),
    }
    for name, kind in tqdm(methods.items(), "Forecast", disable=not config["progress"]):
        if name not in journal.units:
            journal.add(name, _train_and_trade(config, factors, stocks, ends, *kind))

    returns = stocks[first:].cpu().numpy()
    weights = {"Equal weights": np.full_like(returns, 1 / returns.shape[1])}
    weights |= {name: np.array(each["weights"]) for name, each in journal.units.items()}
    resamples = block_resamples(len(returns), HORIZON, np.random.default_rng(config["seed"]))
    header = [
        "Return %",
        "Volatility %",
        "Sharpe",
        "95% interval",
        "Less equal weights'",
        f"Sharpe at a cost of {COST:.1%}",
    ]
    figures = {
        name: dict(zip(header, _format_row(each, returns, resamples), strict=True)) for name, each in weights.items()
    }
    rows = [
        [
            name,
            *(
                "{:.2f} to {:.2f}".format(*value) if isinstance(value, list) else f"{value:.2f}"
                for value in each.values()
            ),
        ]
        for name, each in figures.items()
    ]
    objective = -float(figures["End to end, robust"]["Sharpe"])
    content = {"objective": objective, "figures": figures, "methods": journal.units, "refits": ends, "config": config}
    files.write_json(folder / "result.json", content)
    print(f"\n{format_table([f'The last {len(returns)} weeks', *header], rows)}\n\nWrote result.json to {folder}")
    return objective
