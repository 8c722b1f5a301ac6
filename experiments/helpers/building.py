"""From a config to layers, tuners and data."""

import inspect
from collections.abc import Callable
from importlib.resources import files
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from omegaconf import OmegaConf
from torch import Tensor

import drlayers as dr
from drlayers import Tuner
from drlayers.extend import AmbiguitySet, Loss, choice, whole_number

from .market import Market

if TYPE_CHECKING:
    import pandas as pd

Config = dict[str, Any]
Built = TypeVar("Built")

# Correlations of the paper's market. At the first, the best Linear-CRSO needs both its radius and its bound.
BOTH_MATTER, USUAL = 0.97, 0.7


def build(group: str, make: Callable[..., Built], options: Config, *leave_out: str, **more: Any) -> Built:
    """Call `make` with a config group's options, and name the group in any error."""
    options = {name: value for name, value in options.items() if name not in ("name", *leave_out)} | more
    if unknown := options.keys() - inspect.signature(make).parameters.keys():
        raise dr.InputError(f"There is no option {group}.{min(unknown)}. drlayers --help lists the options.")
    try:
        return make(**options)
    except dr.InputError as error:
        raise type(error)(f"{group}: {error}") from None


def _named(config: Config, group: str, base: type) -> Any:
    """Build the public class that the group names."""
    classes = [name for name in dr.__all__ if isinstance(each := getattr(dr, name), type) and issubclass(each, base)]
    return build(group, getattr(dr, choice(f"{group}.name", config[group]["name"], classes)), config[group])


def shipped(config: Config, group: str) -> Config:
    """The defaults of the group's chosen class, as `--help` displays them. Empty for a class without a file."""
    paths = (files("drlayers._configs") / group).iterdir() if group != "constraints" else ()
    choices: Any = (OmegaConf.to_container(OmegaConf.create(path.read_text(encoding="utf-8"))) for path in paths)
    return next((each for each in choices if each["name"] == config[group]["name"]), {})


def learns(config: Config) -> bool:
    return any(config[group].get("learn") for group in ("ambiguity", "loss", "constraints"))


def wants_history(config: Config) -> bool:
    """Whether this is the main job, and it is to learn across a history if there is one."""
    if config["experiment"]["name"] != "tune":
        return False
    across = choice("experiment.across", config["experiment"].get("across", "history"), ("history", "window"))
    return across == "history" and learns(config) and config["tuner"].get("split", "auto") == "auto"


def with_correlation(config: Config) -> Config:
    """The config, with a number in place of `data.rho=null`."""
    if config["data"].get("rho", 0) is not None:
        return config
    return config | {"data": config["data"] | {"rho": BOTH_MATTER if wants_history(config) else USUAL}}


def layer_of(config: Config, ambiguity: Any = None, **options: Any) -> dr.RobustPortfolio:
    if ambiguity is None:
        ambiguity = _named(config, "ambiguity", AmbiguitySet)
    parts = {"ambiguity": ambiguity, "loss": _named(config, "loss", Loss), "backend": config["backend"]["name"]}
    constraints = build("constraints", dr.Constraints, config["constraints"])
    return build("backend", dr.RobustPortfolio, config["backend"] | options, constraints=constraints, **parts).to(
        config["device"]
    )


def tuner_of(config: Config, **options: Any) -> Tuner:
    return build("tuner", Tuner, config["tuner"] | options, seed=config["seed"])


def market_of(config: Config, **options: Any) -> Market:
    if config["data"]["name"] != "market":
        raise dr.InputError(f"experiment={config['experiment']['name']} runs on data=market only.")
    whole_number("data.samples", config["data"]["samples"], 2)
    return build("data", Market, config["data"] | options, "samples")


def window_of(config: Config) -> int | None:
    name = "samples" if config["data"]["name"] == "market" else "window"
    return None if config["data"][name] is None else whole_number(f"data.{name}", config["data"][name], 2)


def returns_of(config: Config, extra: int = 0) -> "pd.DataFrame":
    """The file's returns, or a window of simulated ones and `extra` more."""
    import pandas as pd

    if config["data"]["name"] == "file":
        return build("data", dr.read_returns, config["data"], "window", path=str(config["data"]["path"]))
    market = market_of(config)
    returns = market.sample(config["data"]["samples"] + extra, np.random.default_rng(config["seed"]))
    frame = pd.DataFrame(returns.numpy(), columns=[f"asset {index + 1}" for index in range(market.assets)])
    frame.attrs = {"period": "period", "notes": [f"The returns are simulated, with correlation {market.rho:g}."]}
    return frame


def counts(config: Config, **least: int) -> list[int]:
    """The experiment's whole-number options with these names, each checked against its least value."""
    return [whole_number(f"experiment.{name}", config["experiment"][name], value) for name, value in least.items()]


def middle_of(layer: dr.RobustDecision, returns: Tensor) -> dict[str, Any]:
    """The middle of each learned argument's range, for each of P sets of windows (P, ..., N, K)."""
    spreads = returns.var(-2, correction=0).mean(-1).sqrt().reshape(len(returns), -1).mean(1).tolist()
    ranges, middles = [layer.ambiguity.ranges(spread, *returns.shape[-2:]) for spread in spreads], {}
    for name in layer.ambiguity.learn:
        low = getattr(layer.ambiguity.domains[name], "low", 0.0)  # ranges are logarithmic above it
        middle = low + (returns.new_tensor([each[name] for each in ranges]) - low).prod(1).sqrt()
        middles[name] = middle.view(-1, *[1] * (returns.ndim - 3)).expand(returns.shape[:-2])
    return middles


def parameters_of(layer: dr.RobustDecision) -> dict[str, Any]:
    """The ambiguity set's numeric arguments, and any other that is learned."""
    values = layer.ambiguity.arguments() | {
        name: getattr(part, name) for part in layer.components() for name in part.learn
    }
    return {name: value.detach().tolist() for name, value in values.items()}
