"""Refusing options and config files that would be ignored."""

import re
import warnings
from collections.abc import Iterator
from difflib import get_close_matches
from importlib.resources import files
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from drlayers import InputError

Config = dict[str, Any]

_CONFIGS = files("drlayers._configs")
_SHARED = ("data", "ambiguity", "loss", "constraints", "tuner", "backend")
_MARKET, _LAYER = ("data.name", "data.assets", "data.samples", "data.degrees"), ("loss", "constraints", "backend")
# Which of the shared groups, or of their keys, each experiment reads. The rest read none.
_READS = {
    "tune": _SHARED,
    "backtest": _SHARED,
    "paper": (*_MARKET, *_LAYER),
    "best_fixed": (*_MARKET, *_LAYER),
    "promises": _MARKET,
    "ranks": (*_MARKET[:3], *_LAYER),
    "search": (*_MARKET, *_LAYER),
    "end_to_end": _LAYER,
    "device": ("data",),
    "stress": ("backend.name", "backend.newton", "backend.native"),
}


def _read(text: str) -> Any:
    return OmegaConf.to_container(OmegaConf.create(text))


def _read_own(*path: str) -> Config:
    return _read(_CONFIGS.joinpath("/".join(path) + ".yaml").read_text(encoding="utf-8"))


def list_choices(group: str) -> list[Config]:
    """What each of a group's files holds."""
    if not (_CONFIGS / group).is_dir():
        return [own] if isinstance(own := _read_own("config").get(group), dict) else []
    return [_read(path.read_text(encoding="utf-8")) for path in (_CONFIGS / group).iterdir() if path.is_file()]


def _compose_defaults() -> Config:
    top = _read_own("config")
    chosen = {group: name for each in top.pop("defaults") if isinstance(each, dict) for group, name in each.items()}
    return top | {group: _read_own(group, name) for group, name in chosen.items() if " " not in group}


def refuse_ignored_options(config: Config, unresolved: str) -> None:
    """`unresolved` is the text of the whole config. A key that is interpolated there is in use."""
    defaults = _compose_defaults()
    if missing := [key for key in defaults if key not in (*config, "hydra")]:
        raise InputError(
            f"The config has no {missing[0]}. To change only some options, begin your file with "
            '"defaults: [config, _self_]".'
        )
    name = config["experiment"].get("name")
    own = {each["name"]: each for each in list_choices("experiment") if "name" in each}
    if name not in own:
        raise InputError(f"experiment.name must be one of {', '.join(sorted(own))}, but is {name!r}.")
    unknown = [key for key in config if key not in defaults]
    unknown += [f"experiment.{key}" for key in config["experiment"] if key not in own[name]]
    for key in unknown:
        if not re.search(rf"\$\{{(?:[^}}]*[:,\s.])?{re.escape(str(key))}\b", unresolved):
            raise InputError(f"There is no option {key}{_suggest(key, config)}. drlayers --help lists the options.")
    reads = _READS.get(name, ())
    for group, key in _list_changes(config, defaults, _SHARED):
        if group not in reads and f"{group}.{key}" not in reads:
            changed = f"the choice of {group}" if key in ("name", "method") else f"{group}.{key}"
            if group != "tuner":
                raise InputError(f"experiment={name} would ignore {changed}. Leave it as it is by default.")
            # These do not change the problem, and released commands pass them to every experiment.
            warnings.warn(f"experiment={name} fixes its own tuning, and ignores {changed}.", stacklevel=1)
    if name == "tune" and config["data"]["name"] == "file":
        for _, key in _list_changes(config, defaults, ("experiment",)):
            if key in ("windows", "fresh"):
                raise InputError(f"data=file would ignore experiment.{key}, which is for simulated returns.")


def _list_changes(config: Config, defaults: Config, groups: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    for group in groups:
        if config[group].get("name") != defaults[group].get("name"):
            yield group, "name"
        if group != "data" or config[group]["name"] == "market":
            yield from ((group, key) for key, value in config[group].items() if value != defaults[group].get(key))


def _suggest(key: Any, config: Config) -> str:
    inner = [f"{group}.{name}" for group in ("experiment", *_SHARED) for name in config[group]]
    known = [each for each in (*_compose_defaults(), *inner) if each != key]
    near = [each for each in known if each.endswith(f".{key}")] or get_close_matches(str(key), known, 1, 0.8)
    return f" (is it {near[0]}?)" if near else ""


def refuse_ignored_files(folder: Path, primary: str, choices: dict[str, Any]) -> None:
    """Of the user's `--config-dir`. Hydra looks among our own files first."""
    primary = primary.removesuffix(".yaml")
    names = [primary, "config", *(f"{group}/{name}" for group, name in choices.items())]
    used = [path for name in names if (path := folder / f"{name}.yaml").is_file()]
    for path in used:
        if _CONFIGS.joinpath(path.relative_to(folder).as_posix()).is_file():
            raise InputError(f"{path} would be ignored, because drlayers has a file of that name. Rename it.")
    if not used and (idle := sorted(folder.glob("*.yaml"))):
        raise InputError(f"{idle[0]} would be ignored. To use it, add --config-name {idle[0].stem}.")
    if (path := folder / f"{primary}.yaml") in used:
        order = _read(path.read_text(encoding="utf-8")).get("defaults", [])
        if "_self_" in order and "config" in order[order.index("_self_") :]:
            raise InputError(
                f'The values in {path} would be ignored. Write "defaults: [config, _self_]" in that order.'
            )
