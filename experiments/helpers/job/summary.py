"""The main job's result in plain words."""

import textwrap
from typing import Any

from ..promising.bounds import GAMMA
from ..reports.text import escape_controls, format_table, list_names
from .protocols import AcrossFile, AcrossSimulation, WithinWindow

_PARAMETERS = {
    "radius": "R0: how far the returns may move, on average",
    "gamma": "γ: how many times the covariance may grow",
    "mean_radius": "γ0: how far the mean may move, in variances",
    "rank_radius": "r0: the share of other returns that a return may pass",
}
_RELATIVE = {"radius": "R0: how far the returns may move, as a share of their spread"}
_REWEIGHTING = {"radius": "how far the returns' probabilities may change"}
_ESTIMATOR = {
    "mean_shrinkage": "how far the means move towards their average",
    "volatility_decay": "how much more recent periods count in the variances",
    "volatility_reversion": "how far recent variances move towards the whole window's",
    "volatility_shrinkage": "how far the volatilities move towards their average",
    "correlation_decay": "how much more recent periods count in the correlations",
    "correlation_shrinkage": "how far the correlations move towards their average",
    "independence": "how far the correlations move towards zero",
    "sample_decay": "how much more recent periods count as samples",
}
_COMPARED = {
    "untuned": "The start, untuned",
    "tuned": "The result",
    "grid": "The same set, tuned by a grid",
    "ball": "The Wasserstein ball alone, tuned",
    "moment": "The moment set alone, tuned",
    "minimum_variance": "Minimum variance (Ledoit-Wolf)",
    "equal_weights": "Equal weights",
    "sample_average": "Sample average (no robustness)",
}
_BOUNDING = {"linear_crso": f"Linear-CRSO, γ = {GAMMA:g}", "ball": "The Wasserstein ball"}
_SPLITS = {
    "kfold": "each period with weights that were fitted to other periods",
    "holdout": "30% of the periods with weights that were fitted to the rest",
    "walk_forward": "each period of the later half with weights that were fitted to earlier periods",
}


def _describe_loss(loss: dict[str, Any]) -> str:
    if "alpha" not in loss:
        return "minus the mean utility of the return"
    tail = f"the mean loss in the worst {100 * loss['alpha']:g}% of periods"
    return f"minus the mean return, plus {loss['c']:g} times {tail}" if "c" in loss else tail


def _format_percent(value: float) -> str:
    return f"{round(100 * value, 2) + 0:.2f}%"


def _describe_limits(binding: dict[str, Any]) -> list[str]:
    lines = [
        f"At the {name} bound: {escape_controls(list_names(binding[name]))}."
        for name in ("lower", "upper")
        if binding.get(name)
    ]
    if "gross" in binding:
        lines.append(f"The gross limit {'binds' if binding['gross'] else 'is slack'}.")
    return lines or ["No bound on a weight binds."]


def _wrap(text: str) -> str:
    return textwrap.fill(text, 110, break_on_hyphens=False)


def _describe_parameters(result: dict[str, Any]) -> list[str]:
    meanings = _PARAMETERS | _ESTIMATOR | (_RELATIVE if result["relative_radius"] else {})
    meanings |= _REWEIGHTING if result["config"]["ambiguity"]["name"] == "Divergence" else {}
    constraints, rows = {True: "binds", False: "slack"}, []
    for name, end in result["parameters"].items():
        if isinstance(end, float) and (name in meanings or name in result["learned"]):
            start = result["start"][name]
            moved = "kept" if f"{start:.4g}" == f"{end:.4g}" else "moved"
            state = moved if name in result["learned"] else "fixed"
            binds = constraints[result["binding"][name]] if name in _PARAMETERS else None
            rows.append((name, meanings.get(name), state, binds, start, end))
    header = [result["config"]["ambiguity"]["name"], "Meaning", "Tuning", "Constraint", "Start", "End"]
    remarks = [_wrap(result["history"]["summary"])] if result["history"] else []
    return [format_table(header, rows, left=4)] * bool(rows) + remarks


def _describe_comparison(result: dict[str, Any], protocol: WithinWindow) -> list[str]:
    labels = {key: label for key, label in _COMPARED.items() if key in result["validation"]}
    if isinstance(protocol, AcrossSimulation):
        solves = result["solves"] | {"tuned": result["history"]["solves"]}
        rows = [(label, f"{result['regret'][key]:.4f}", solves.get(key)) for key, label in labels.items()]
        meaning = (
            "True regret is a portfolio's loss under the simulated market's true distribution, minus the least "
            f"loss that any portfolio has. It is averaged over {len(protocol.fresh)} fresh windows."
        )
        return [format_table(["Compared", "True regret", "Solves"], rows), _wrap(meaning)]
    if isinstance(protocol, AcrossFile):
        name = "Test loss"
        meaning = "The test loss is on the latest quarter of the history, which tuning did not see, without costs."
    else:
        name, meaning = "Validation loss", f"The validation loss scores {_SPLITS[protocol.tuner.split]}."
        if result["history"]:
            meaning += " Tuning minimised this loss, plus a penalty for noise, so it flatters the result."
        meaning += " For a fair test, add experiment=backtest."
    losses = [(label, _format_percent(result["validation"][key])) for key, label in labels.items()]
    warnings = [f"Warning, which may spoil this comparison: {escape_controls(text)}" for text in result["warnings"]]
    return [format_table([name, f"Per {result['period']}"], losses), *map(_wrap, [*warnings, meaning])]


def _describe_bounds(result: dict[str, Any], protocol: WithinWindow) -> list[str]:
    warning = (
        "The worst-case loss is neither a forecast nor a bound with a known confidence. It only says how wide the set "
        "is, and nothing chose that width to make it a bound."
    )
    found = {_BOUNDING[name]: each for name, each in result["bounds"].items()}
    refusals = [
        f"{name} has no calibrated bound. {each['refused']}" for name, each in found.items() if "refused" in each
    ]
    if not (kept := {name: each for name, each in found.items() if "refused" not in each}):
        return [*map(_wrap, [warning, *refusals])]
    rows = [
        (
            name,
            each["radius"],
            *(_format_percent(each[key]) for key in ("latest", "bound", "loss")),
            f"{each['held']:.0%} of {each['windows']}",
        )
        for name, each in kept.items()
    ]
    first, where = next(iter(kept.values())), "test" if isinstance(protocol, AcrossFile) else "fresh"
    header = [f"Calibrated {100 * first['confidence']:g}% bound", "Radius", "Now", "Mean bound", "Mean loss", "Held in"]
    meaning = (
        f"Each row is another portfolio, whose radius was calibrated on {first['calibrated_on']} windows so that its "
        f"worst-case loss bounds its loss over the next {first['hold']} {result['period']}s. The radius is a share of "
        f"the returns' spread. The last three columns are for the {where} windows, which calibration did not see."
    )
    return [_wrap(warning), format_table(header, rows), *map(_wrap, [meaning, *refusals])]


def summarise(result: dict[str, Any], protocol: WithinWindow) -> str:
    weights = sorted(result["weights"].items(), key=lambda pair: -pair[1])
    in_sample = [
        ("Mean return", _format_percent(result["mean_return"])),
        ("Nominal loss, on these returns", _format_percent(result["nominal_loss"])),
        ("Worst-case loss, on any distribution in the set", _format_percent(result["worst_case_loss"])),
    ]
    sections = [
        f"The loss is {_describe_loss(result['config']['loss'])}. Lower is better.",
        *_describe_parameters(result),
        *_describe_comparison(result, protocol),
        format_table(["Asset", "Weight"], [(name, _format_percent(weight)) for name, weight in weights]),
        "\n".join([*_describe_limits(result["binding"]), f"Solved on the {result['backend']} back end."]),
        format_table(["This portfolio", f"Per {result['period']}"], in_sample),
        *_describe_bounds(result, protocol),
    ]
    return "\n\n".join(sections)
