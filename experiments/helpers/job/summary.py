"""The main job's result in plain words."""

import textwrap
from typing import Any

from ..reports.text import listing, printable, table
from .protocols import AcrossFile, AcrossSimulation, WithinWindow

_PARAMETERS = {
    "radius": "R0: how far the returns may move, on average",
    "gamma": "γ: how many times the covariance may grow",
    "mean_radius": "γ0: how far the mean may move, in variances",
    "rank_radius": "r0: the share of other returns that a return may pass",
}
_RELATIVE = {"radius": "R0: how far the returns may move, as a share of their spread"}
_ESTIMATOR = {
    "mean_shrinkage": "of the means, towards their average",
    "volatility_decay": "how fast the variances forget",
    "volatility_reversion": "of those, towards the whole window's",
    "volatility_shrinkage": "of those, towards their average",
    "correlation_decay": "how fast the correlations forget",
    "correlation_shrinkage": "of those, towards their average",
    "independence": "of those, towards zero",
    "sample_decay": "how fast the samples' weights fade",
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
_SPLITS = {
    "kfold": "each period judged with weights fitted to other periods",
    "holdout": "30% of the periods judged with weights fitted to the rest",
    "walk_forward": "the later half, each period judged with weights fitted to earlier ones",
}


def _loss_in_words(loss: dict[str, Any]) -> str:
    if "alpha" not in loss:
        return "minus the mean utility of the return"
    tail = f"the mean loss in the worst {100 * loss['alpha']:g}% of periods"
    return f"minus the mean return, plus {loss['c']:g} times {tail}" if "c" in loss else tail


def _percent(value: float) -> str:
    return f"{round(100 * value, 2) + 0:.2f}%"


def _limits(binding: dict[str, Any]) -> list[str]:
    lines = [
        f"At the {name} bound: {printable(listing(binding[name]))}." for name in ("lower", "upper") if binding.get(name)
    ]
    if "gross" in binding:
        lines.append(f"The gross limit {'binds' if binding['gross'] else 'is slack'}.")
    return lines or ["No bound on a weight binds."]


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 110, break_on_hyphens=False)


def _parameters(result: dict[str, Any]) -> list[str]:
    meanings = _PARAMETERS | _ESTIMATOR | (_RELATIVE if result["relative_radius"] else {})
    constraints, rows = {True: "binds", False: "slack"}, []
    for name, end in result["parameters"].items():
        if isinstance(end, float) and (name in meanings or name in result["learned"]):
            start = result["start"][name]
            moved = "kept" if f"{start:.4g}" == f"{end:.4g}" else "moved"
            state = moved if name in result["learned"] else "fixed"
            binds = constraints[result["binding"][name]] if name in _PARAMETERS else None
            rows.append((name, meanings.get(name), state, binds, start, end))
    header = [result["config"]["ambiguity"]["name"], "Meaning", "Tuning", "Constraint", "Start", "End"]
    remarks = [_paragraph(result["history"]["summary"])] if result["history"] else []
    return [table(header, rows, left=4)] * bool(rows) + remarks


def _comparison(result: dict[str, Any], protocol: WithinWindow) -> list[str]:
    labels = {key: label for key, label in _COMPARED.items() if key in result["validation"]}
    if isinstance(protocol, AcrossSimulation):
        solves = result["solves"] | {"tuned": result["history"]["solves"]}
        rows = [(label, f"{result['regret'][key]:.4f}", solves.get(key)) for key, label in labels.items()]
        meaning = (
            "True regret is a portfolio's loss under the market's own distribution, less the best possible. It is "
            f"averaged over {len(protocol.fresh)} fresh windows."
        )
        return [table(["Compared", "True regret", "Solves"], rows), _paragraph(meaning)]
    if isinstance(protocol, AcrossFile):
        name = "Test loss"
        meaning = "The test loss is on the latest quarter of the history, which tuning did not see, without costs."
    else:
        name, meaning = "Validation loss", f"The validation loss has {_SPLITS[protocol.tuner.split]}."
        if result["history"]:
            meaning += " With a penalty for noise it is what tuning optimised, so it flatters the result."
        meaning += " For a fair test, add experiment=backtest."
    losses = [(label, _percent(result["validation"][key])) for key, label in labels.items()]
    warnings = [f"Warning, which may spoil this comparison: {printable(text)}" for text in result["warnings"]]
    return [table([name, f"Per {result['period']}"], losses), *map(_paragraph, [*warnings, meaning])]


def summary(result: dict[str, Any], protocol: WithinWindow) -> str:
    weights = sorted(result["weights"].items(), key=lambda pair: -pair[1])
    in_sample = [
        ("Mean return", _percent(result["mean_return"])),
        ("Nominal loss, on these returns", _percent(result["nominal_loss"])),
        ("Worst-case loss, on any distribution in the set", _percent(result["worst_case_loss"])),
    ]
    sections = [
        f"The loss is {_loss_in_words(result['config']['loss'])}. Lower is better.",
        *_parameters(result),
        *_comparison(result, protocol),
        table(["Asset", "Weight"], [(name, _percent(weight)) for name, weight in weights]),
        "\n".join([*_limits(result["binding"]), f"Solved on the {result['backend']} back end."]),
        table(["This portfolio", f"Per {result['period']}"], in_sample),
    ]
    return "\n\n".join(sections)
