"""The main job's result in plain words."""

import textwrap
from typing import Any

from .text import listing, printable, table

_PARAMETERS = {
    "radius": "R0: how far the returns may move, on average",
    "gamma": "γ: how many times the covariance may grow",
    "mean_radius": "γ0: how far the mean may move, in variances",
    "rank_radius": "r0: the share of other returns that a return may pass",
}
_RELATIVE = {"radius": "R0: how far the returns may move, as a share of their spread"}
_COMPARED = {
    "untuned": "The same, untuned",
    "minimum_variance": "Minimum variance (Ledoit-Wolf)",
    "equal_weights": "Equal weights",
    "sample_average": "Sample average (no robustness)",
}
_SPLITS = {
    "kfold": "each period judged with weights fitted to other periods",
    "holdout": "30% of the periods judged with weights fitted to the rest",
    "walk_forward": "the later half, each period judged with weights fitted to earlier ones",
    "history": "the latest quarter of the history, which tuning did not see, without costs",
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


def summary(result: dict[str, Any], split: str) -> str:
    config, period, binding, validation = (result[key] for key in ("config", "period", "binding", "validation"))
    weights = sorted(result["weights"].items(), key=lambda pair: -pair[1])
    sections = [table(["Asset", "Weight"], [(name, _percent(weight)) for name, weight in weights])]
    sections += [
        textwrap.fill(f"Warning: {printable(text)}", 110, break_on_hyphens=False) for text in result["warnings"]
    ]
    learned = config["ambiguity"].get("learn", ())
    rows = [
        (name, meaning, "learned" if name in learned else "fixed", "binds" if binding[name] else "slack", value)
        for name, value in result["parameters"].items()
        if (meaning := (_PARAMETERS | (_RELATIVE if result["relative_radius"] else {})).get(name))
    ]
    if rows:
        sections.append(table([config["ambiguity"]["name"], "Meaning", "Source", "Constraint", "Value"], rows, left=4))
    sections.append("\n".join(_limits(binding)))
    sections.append(f"The loss is {_loss_in_words(config['loss'])}. Lower is better.")
    rows_in_sample = [
        ("Mean return", _percent(result["mean_return"])),
        ("Nominal loss, on these returns", _percent(result["nominal_loss"])),
        ("Worst-case loss, on any distribution in the set", _percent(result["worst_case_loss"])),
    ]
    sections.append(table(["This portfolio", f"Per {period}"], rows_in_sample))
    tuned = "Tuned portfolio" if result["history"] else "This portfolio"
    labels = {"tuned": tuned} | {key: label for key, label in _COMPARED.items() if key in validation}
    sections.append(
        table(["Validation loss", f"Per {period}"], [(labels[key], _percent(validation[key])) for key in labels])
    )
    remark = f"{result['history']['summary']} " if result["history"] else ""
    remark += f"Validation: {_SPLITS[split]}."
    if split != "history":
        if result["history"]:
            remark += " This validation figure is the one that tuning optimised, so it flatters the tuned portfolio."
        remark += " For a fair test, add experiment=backtest."
    remark += f" Solved on the {result['backend']} back end."
    return "\n\n".join([*sections, textwrap.fill(remark, 110)])
