"""Walk-forward trading of equal weights, the sample average, and grid-tuned and gradient-tuned robust portfolios."""

import hashlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

import drlayers as dr
from drlayers.extend import number

from .helpers.building import (
    Config,
    build_layer,
    build_tuner,
    list_parameters,
    load_returns,
    order_limits,
    read_counts,
    read_window,
    tracks,
)
from .helpers.intervals import split_cvar
from .helpers.promising.backtest_cap import SIMULATED_HISTORY, CalibratedRadius, impose_cap, prepare_cap
from .helpers.reports import files
from .helpers.reports.journal import Journal
from .helpers.reports.plots import drawing, make_legible
from .helpers.reports.text import escape_controls, format_label, format_table
from .helpers.trading import Record, equal_weights, trade

LABELS = {"equal": "Equal weights", "average": "Sample average", "grid": "Grid-tuned", "gradient": "Gradient-tuned"}
LABELS |= {"calibrated": "Calibrated"}
SIMULATED_PERIODS = 48  # where experiment.periods is null and there is no file to end


class Optimised:
    """A strategy that solves a layer at each rebalancing, and tunes a fresh one at every `retune`-th."""

    def __init__(
        self, name: str, config: Config, journal: Journal, bar: tqdm, calibrated: CalibratedRadius | None = None
    ) -> None:
        self.name, self.config, self.journal, self.bar, self.calibrated = name, config, journal, bar, calibrated
        self.parameters: dict[int, dict[str, Any]] = {}  # by rebalancing

    def __call__(self, step: int, past: np.ndarray, held: np.ndarray) -> np.ndarray:
        key = f"{self.name} {step}"
        if key not in self.journal.units:
            self.journal.add(key, self._decide(step, torch.tensor(past, device=self.config["device"]), held))
        self.parameters[step] = self.journal.units[key]["parameters"]
        self.bar.update()
        return np.array(self.journal.units[key]["weights"])

    def _decide(self, step: int, past: torch.Tensor, held: np.ndarray) -> dict[str, Any]:
        config, options = impose_cap(self.config, past.shape[1]), self.config["experiment"]
        layer, parameters = build_layer(config, dr.Empirical() if self.name == "average" else None), {}
        if self.calibrated:
            parameters = self.calibrated.read()
        elif self.parameters and step % options["retune"]:
            parameters = self.parameters[max(self.parameters)]
        elif layer.ambiguity.learn:
            grid = config["tuner"].get("grid", {}) if self.name == "grid" else {}
            tuner = build_tuner(config, method=self.name, grid=grid)
            (replace(tuner, split="walk_forward") if tuner.split == "auto" else tuner).tune(layer, past)
            parameters = {
                name: value for name, value in list_parameters(layer).items() if name in layer.ambiguity.learn
            }
        # The loss is for one period, and a trade serves `hold` of them.
        costs = {"previous": past.new_tensor(held), "cost": options["cost"] / options["hold"]}
        with torch.no_grad():
            return {"weights": layer(past, **parameters, **costs), "parameters": parameters}


def _compute_figures(record: Record, alpha: float, yearly: int | None, options: Config) -> dict[str, float]:
    returns, wealth = record.returns, np.cumprod(np.append(1, 1 + record.returns))
    deviation, cap = returns.std(ddof=1), options.get("cap")
    return {
        "mean": returns.mean(),
        "cvar": split_cvar(-returns, alpha).mean(),
        "sharpe": returns.mean() / deviation * math.sqrt(yearly or 1) if deviation > 0 else math.nan,
        "drawdown": (1 - wealth / np.maximum.accumulate(wealth)).max(),
        "turnover": record.turnover[1:].mean() if len(record.turnover) > 1 else 0.0,  # the first only invests the cash
    } | ({"over_cap": split_cvar(-returns, options["cap_alpha"]).mean() / cap} if cap else {})


def _plot(
    path: Path, traded: pd.DataFrame, hold: int, records: dict[str, Record], strategies: dict[str, Optimised]
) -> None:
    dates = traded.index if isinstance(traded.index, pd.DatetimeIndex) else pd.RangeIndex(len(traded))
    rebalancings, weights = dates[::hold], records["gradient"].weights
    with drawing(path, 9, 7.5) as figure:
        wealth, holdings, radii = figure.subplots(3, sharex=True, height_ratios=[3, 3, 2])
        for colour, (name, record) in enumerate(records.items()):
            wealth.plot(dates, np.cumprod(1 + record.returns), color=f"C{colour}", label=LABELS[name])
            learned = strategies[name].parameters if name in strategies and name != "average" else {}
            if first := next(iter(next(iter(learned.values()), {})), None):
                values = [each[first] for each in learned.values()]
                radii.step(
                    [*rebalancings[list(learned)], dates[-1]],
                    [*values, values[-1]],
                    f"C{colour}",
                    where="post",
                    label=LABELS[name],
                )
                radii.set(title=f"Learned {first}", yscale="log")
        wealth.set(title="Wealth after costs", yscale="log")
        largest = np.argsort(-np.abs(weights).mean(0))[:9]
        layers = np.vstack([weights[:, largest].T, weights.sum(1) - weights[:, largest].sum(1)])
        names, font = make_legible([*(escape_controls(name)[:20] for name in traded.columns[largest]), "others"])
        areas = holdings.stackplot([*rebalancings, dates[-1]], np.hstack([layers, layers[:, -1:]]), step="post")
        holdings.set(title="Gradient-tuned weights")
        holdings.legend(areas[::-1], names[::-1], prop=font, loc="center left", bbox_to_anchor=(1, 0.5))
        for axes in (wealth, radii):
            if axes.lines:
                axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def run(config: Config, folder: Path) -> float:
    config, notes = prepare_cap(config)
    (hold, _), options = read_counts(config, hold=1, retune=1), config["experiment"]
    periods = None if options["periods"] is None else read_counts(config, periods=2)[0]
    cost, window = number("experiment.cost", options["cost"], 0, 0.25), read_window(config)
    build_layer(config), build_tuner(config)
    tracking = tracks(config)
    if window is None:
        raise dr.InputError("A backtest needs data.window: how many past periods each decision sees.")
    calibrating = options.get("calibrate")
    if config["data"]["name"] == "market":
        periods = periods or SIMULATED_PERIODS
    frame = load_returns(config, extra=(periods or 0) + SIMULATED_HISTORY * (calibrating == "history"))
    config = order_limits(config, frame, list(frame.columns))
    first = max(window, len(frame) - (periods or len(frame)))
    if len(frame) - first < 2:
        raise dr.InputError(f"data.window={window} leaves too few of the {len(frame)} periods to trade. Shorten it.")
    returns, traded, period = frame.to_numpy(), frame.iloc[first:], frame.attrs["period"]
    settings = {
        key: config[key]
        for key in ("seed", "data", "ambiguity", "loss", "constraints", "tuner", "backend", "experiment")
    }
    journal = Journal(
        folder, settings | {"returns": hashlib.sha256(np.nan_to_num(returns, nan=9.0).tobytes()).hexdigest()}
    )
    span = f"Trading {len(traded):,} {period}s, {format_label(traded.index[0])} to {format_label(traded.index[-1])}."
    print(*map(escape_controls, frame.attrs["notes"]), span, *notes, journal.status(), sep="\n", flush=True)
    calibrated = CalibratedRadius(config, returns[:first], window, journal) if calibrating else None

    total = (3 + bool(calibrated)) * math.ceil(len(traded) / hold)
    with tqdm(total=total, desc="Backtest", disable=not config["progress"]) as bar:
        strategies = {name: Optimised(name, config, journal, bar) for name in ("average", "grid", "gradient")}
        budget = config["constraints"]["budget"] if isinstance(config["constraints"]["budget"], int | float) else 1
        records = {"equal": trade(returns, first, window, hold, cost, equal_weights(budget, tracking), tracking)}
        records |= {
            name: trade(returns, first, window, hold, cost, each, tracking) for name, each in strategies.items()
        }
        if calibrated:
            last = strategies["calibrated"] = Optimised("calibrated", config, journal, bar, calibrated)
            records["calibrated"] = trade(returns, first, window, hold, cost, last, observe=calibrated.observe)
    alpha, yearly = config["loss"].get("alpha", 0.05), frame.attrs.get("periods_per_year")
    figures = {name: _compute_figures(record, alpha, yearly, options) for name, record in records.items()}
    objective = (
        config["loss"].get("c", 1) * figures["gradient"]["cvar"] - ("c" in config["loss"]) * figures["gradient"]["mean"]
    )

    _plot(folder / "backtest.png", traded, hold, records, strategies)
    dates = [format_label(date) for date in traded.index]
    rows = [
        [name, date, *weights]
        for name, record in records.items()
        for date, weights in zip(dates[::hold], record.weights.tolist(), strict=True)
    ]
    files.write_csv(folder / "weights.csv", ["strategy", "date", *frame.columns], rows, dates=("date",))
    details = {name: record._asdict() | {"figures": figures[name]} for name, record in records.items()}
    for name, strategy in strategies.items():
        details[name]["parameters"] = strategy.parameters
    content = {
        "objective": objective,
        "assets": list(frame.columns),
        "dates": dates,
        "strategies": details,
        "config": config,
    }
    files.write_json(folder / "result.json", content)

    header = [
        f"Mean per {period}",
        f"CVaR {alpha:.0%}",
        "Sharpe, yearly" if yearly else "Sharpe",
        "Drawdown",
        "Turnover",
        *([f"CVaR {options['cap_alpha']:.0%} over its cap"] if options.get("cap") else []),
    ]
    forms = ("{:.3%}", "{:.3%}", "{:.2f}", "{:.1%}", "{:.1%}", "{:.2f}")
    shown = [[LABELS[name], *map(str.format, forms, each.values())] for name, each in figures.items()]
    print(f"\n{format_table(['After costs', *header], shown)}\n")
    print("Turnover is for each rebalancing. The risk-free rate is taken as zero.")
    if exits := sum(record.exits for record in records.values()):
        print(f"{exits} times, over all strategies, a held asset had no return and was sold at its last price.")
    print(f"Wrote result.json, weights.csv and backtest.png to {folder}")
    return objective
