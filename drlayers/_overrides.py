"""Letting paths and names stand on the command line as they are. Hydra's grammar wants most signs in quotes."""

import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from ._errors import InputError

_KEYS = {
    "text": r"data\.(?:path|table|column|date_format|delimiter|decimal)|loss\.benchmark|hydra\.\w+\.dir"
    r"|experiment\.(?:sweep|path|stocks|factors)",
    "names": r"data\.(?:assets|exclude)",
    "list": r"data\.missing|experiment\.files",
    "mapping": r"constraints\.\w+(?==\{)",
}
_QUOTED = r"""(['"]).*\1"""
_OVERRIDE = re.compile(
    rf"(\+*(?:{'|'.join(f'(?P<{kind}>{keys})' for kind, keys in _KEYS.items())}))=(?P<value>.+)", re.S
)


def quote_overrides(arguments: list[str]) -> list[str]:
    sweep = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(arguments)
    return [_quoted(argument, sweep) for argument in arguments]


def read_mapping(value: Any) -> Any:
    """Numbers by name, from the text that `quote_overrides` left of them. Any other value stays as it is."""
    if not (isinstance(value, str) and value.startswith("{") and value.endswith("}")):
        return value
    pairs = (entry.rpartition(":") for entry in value[1:-1].split(","))
    try:
        return {name.strip().strip("'\""): float(number) for name, _, number in pairs}
    except ValueError:
        raise InputError(f"{value} must give a number for each name, as in {{Oak:0.2,Elm:0.5}}.") from None


def _quoted(argument: str, sweep: bool) -> str:
    if not (match := _OVERRIDE.fullmatch(argument)):
        return argument
    key, value, kind = match[1], match["value"], next(kind for kind in _KEYS if match[kind])
    try:
        override = OverridesParser.create().parse_override(argument)
        if not override.is_sweep_override():
            values = [override.value()]
        else:
            values = list(override.sweep_iterator(lambda each: each)) if override.is_discrete_sweep() else []
        if (sweep or not override.is_sweep_override()) and all(_is_as_typed(each, kind, value) for each in values):
            return argument
    except HydraException:
        pass
    if kind in ("names", "list"):
        lists = re.split(r"(?<=\]),(?=\[)", value) if sweep else [value]
        return f"{key}={','.join(map(_list_in_quotes, lists))}"
    parts = re.split(r"(?<=\}),(?=\{)" if kind == "mapping" else ",", value) if sweep else [value]
    return f"{key}={','.join(each if each == 'null' else _in_quotes(each) for each in parts)}"


def _is_as_typed(value: Any, kind: str, typed: str) -> bool:
    """Whether Hydra has kept what was meant. It reads TRUE as a truth value, and 0700 as the number 700."""

    def is_text(each: Any) -> bool:
        if type(each) in (int, float):  # such as a count of simulated assets. A range's numbers were never typed.
            return str(each) in re.split(r"[\s\[\]{},:]", typed) or "(" in typed
        return not isinstance(each, bool | list | dict | None)

    if value is None or kind == "list":
        return True
    if kind == "names" and isinstance(value, list):
        return all(map(is_text, value))
    if kind == "mapping":
        return isinstance(value, dict) and all(map(is_text, value))
    return is_text(value)


def _list_in_quotes(text: str) -> str:
    names = (name.strip() for name in text.strip("[]").split(","))
    return f"[{','.join(name if re.fullmatch(_QUOTED, name) else _in_quotes(name) for name in names)}]"


def _in_quotes(text: str) -> str:
    # Only the backslashes before a quotation mark are escapes.
    return "'" + re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + "\\" * len(found[2]) + found[2], text) + "'"
