"""From a config to layers, tuners and data."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from torch import Tensor

import drlayers as dr
from drlayers import Tuner
from drlayers.extend import AmbiguitySet, Loss, choice, whole_number

from .market import Market
from .options import Config, list_choices
from .reports.text import format_label, list_names

if TYPE_CHECKING:
    import pandas as pd

Built = TypeVar("Built")

# Correlations of the paper's market. At the first, the best Linear-CRSO needs both its radius and its bound.
BOTH_MATTER, USUAL = 0.97, 0.7
_BY_ASSET = ("lower", "upper", "previous", "cost", "quadratic")


def build(group: str, make: Callable[..., Built], options: Config, *leave_out: str, **more: Any) -> Built:
    """Call `make` with a config group's options, and name the group in any error."""
    options = {name: value for name, value in options.items() if name not in ("name", *leave_out)} | more
    if unknown := options.keys() - inspect.signature(make).parameters.keys():
        raise dr.InputError(f"There is no option {group}.{min(unknown)}. drlayers --help lists the options.")
    try:
        return make(**options)
    except dr.InputError as error:
        raise type(error)(f"{group}: {error}") from None


def _build_named(config: Config, group: str, base: type) -> Any:
    """Build the public class that the group names."""
    classes = [name for name in dr.__all__ if isinstance(each := getattr(dr, name), type) and issubclass(each, base)]
    return build(group, getattr(dr, choice(f"{group}.name", config[group]["name"], classes)), config[group])


def load_defaults(config: Config, group: str) -> Config:
    """The defaults of the group's chosen class, as `--help` displays them. Empty for a class without a file."""
    choices = list_choices(group) if group != "constraints" else ()
    return next((each for each in choices if each["name"] == config[group]["name"]), {})


def order_limits(config: Config, frame: "pd.DataFrame", names: list[str]) -> Config:
    """The config, with each limit that is given by name as a list for these assets of the frame."""
    limits, held = dict(config["constraints"]), names[: len(names) - tracks(config)]
    for key, given in limits.items():
        if isinstance(given, dict):
            given = {str(name): value for name, value in given.items()}
            if strange := [name for name in given if name not in frame.columns]:
                raise dr.InputError(f"constraints.{key} names {strange[0]}, but the assets are {list_names(held)}.")
            if lacking := [name for name in held if name not in given]:
                raise dr.InputError(f"constraints.{key} has no number for {list_names(lacking)}.")
            limits[key] = [given[name] for name in held]
    return config | {"constraints": limits}


def learns(config: Config) -> bool:
    return any(config[group].get("learn") for group in ("ambiguity", "loss", "constraints"))


def tracks(config: Config) -> bool:
    """Whether there is a benchmark."""
    if config["loss"].get("benchmark") is None:
        return False
    if config["data"]["name"] != "file" or config["experiment"]["name"] not in ("tune", "backtest"):
        raise dr.InputError("loss.benchmark names a column of data=file, for the main job or experiment=backtest.")
    return True


def wants_history(config: Config) -> bool:
    """Whether this is the main job, and it is to learn across a history if there is one."""
    if config["experiment"]["name"] != "tune":
        return False
    across = choice("experiment.across", config["experiment"].get("across", "history"), ("history", "window"))
    return across == "history" and learns(config) and config["tuner"].get("split", "auto") == "auto"


def resolve_correlation(config: Config) -> Config:
    """The config, with a number in place of `data.rho=null`."""
    if config["data"].get("rho", 0) is not None:
        return config
    return config | {"data": config["data"] | {"rho": BOTH_MATTER if wants_history(config) else USUAL}}


def build_layer(config: Config, ambiguity: Any = None, **options: Any) -> dr.RobustPortfolio:
    if ambiguity is None:
        ambiguity = _build_named(config, "ambiguity", AmbiguitySet)
    if tracks(config):  # `load_returns` puts that column last. Lists of limits are for the assets alone.
        limits = {
            name: [*each, 0]
            for name, each in config["constraints"].items()
            if name in _BY_ASSET and isinstance(each, list)
        }
        config = config | {"loss": config["loss"] | {"benchmark": -1}, "constraints": config["constraints"] | limits}
    parts = {"ambiguity": ambiguity, "loss": _build_named(config, "loss", Loss), "backend": config["backend"]["name"]}
    constraints = build("constraints", dr.Constraints, config["constraints"])
    return build("backend", dr.RobustPortfolio, config["backend"] | options, constraints=constraints, **parts).to(
        config["device"]
    )


def build_tuner(config: Config, **options: Any) -> Tuner:
    return build("tuner", Tuner, config["tuner"] | options, seed=config["seed"])


def build_market(config: Config, **options: Any) -> Market:
    if config["data"]["name"] != "market":
        raise dr.InputError(f"experiment={config['experiment']['name']} runs on data=market only.")
    whole_number("data.samples", config["data"]["samples"], 2)
    return build("data", Market, config["data"] | options, "samples")


def read_window(config: Config) -> int | None:
    name = "samples" if config["data"]["name"] == "market" else "window"
    return None if config["data"][name] is None else whole_number(f"data.{name}", config["data"][name], 2)


def load_returns(config: Config, extra: int = 0) -> "pd.DataFrame":
    """The file's returns, or a window of simulated ones and `extra` more."""
    import pandas as pd

    if config["data"]["name"] == "file":
        return _read_file(config)
    market = build_market(config)
    returns = market.sample(config["data"]["samples"] + extra, np.random.default_rng(config["seed"]))
    frame = pd.DataFrame(returns.numpy(), columns=[f"asset {index + 1}" for index in range(market.assets)])
    frame.attrs = {"period": "period", "notes": [f"The returns are simulated, with correlation {market.rho:g}."]}
    return frame


def _read_file(config: Config) -> "pd.DataFrame":
    """Any benchmark comes last, and the rows start after its last gap."""
    options, name = config["data"] | {"path": str(config["data"]["path"])}, str(config["loss"].get("benchmark"))
    if not tracks(config):
        return build("data", dr.read_returns, options, "window")
    if options["assets"] and name not in (assets := [str(each) for each in np.atleast_1d(options["assets"])]):
        options["assets"] = [*assets, name]
    frame = build("data", dr.read_returns, options, "window")
    if name not in frame.columns or len(frame.columns) < 2:
        raise dr.InputError(f"loss.benchmark is {name}, but the file's columns are {list_names(list(frame.columns))}.")
    frame, ragged = frame[[*frame.columns.drop(name), name]], frame.attrs.get("ragged", [])
    gaps = np.setdiff1d(np.flatnonzero(frame[name].isna()), ragged)
    if (first := gaps.max(initial=-1) + 1) > len(frame) - 2:
        raise dr.InputError(f"The benchmark {name} has no return for {format_label(frame.index[first - 1])}.")
    note = f"Tracking {name}, which is not held. Losses are of the return in excess of it."
    if first:
        note += f" It has no return for {format_label(frame.index[first - 1])}, so the rows up to there are left out."
    kept = frame.iloc[first:]
    kept.attrs = frame.attrs | {
        "notes": [*frame.attrs["notes"], note],
        "ragged": [row - first for row in ragged if row >= first],
    }
    return kept


def read_counts(config: Config, **least: int) -> list[int]:
    """The experiment's whole-number options with these names, each checked against its least value."""
    return [whole_number(f"experiment.{name}", config["experiment"][name], value) for name, value in least.items()]


def find_middle(layer: dr.RobustDecision, returns: Tensor) -> dict[str, Any]:
    """The middle of each learned argument's range, for each of P sets of windows (P, ..., N, K)."""
    spreads = returns.var(-2, correction=0).mean(-1).sqrt().reshape(len(returns), -1).mean(1).tolist()
    ranges, middles = [layer.ambiguity.ranges(spread, *returns.shape[-2:]) for spread in spreads], {}
    for name in layer.ambiguity.learn:
        low = getattr(layer.ambiguity.domains[name], "low", 0.0)  # ranges are logarithmic above it
        middle = low + (returns.new_tensor([each[name] for each in ranges]) - low).prod(1).sqrt()
        middles[name] = middle.view(-1, *[1] * (returns.ndim - 3)).expand(returns.shape[:-2])
    return middles


def list_parameters(layer: dr.RobustDecision) -> dict[str, Any]:
    """The ambiguity set's numeric arguments, and any other that is learned."""
    values = layer.ambiguity.arguments() | {
        name: getattr(part, name) for part in layer.components() for name in part.learn
    }
    return {name: value.detach().tolist() for name, value in values.items()}
