"""Letting paths and names stand on the command line as they are. Hydra's grammar wants most signs in quotes."""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

_TEXT = re.compile(
    r"(\+*(?:data\.(?:path|table|column|date_format|delimiter|decimal)|experiment\.sweep|hydra\.\w+\.dir))=(.+)", re.S
)
_NAMES = re.compile(r"(\+*(?:data\.(?:assets|exclude|missing)|experiment\.files))=(.+)", re.S)


def quote_overrides(arguments: list[str]) -> list[str]:
    sweep = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(arguments)
    return [_quoted(argument, sweep) for argument in arguments]


def _quoted(argument: str, sweep: bool) -> str:
    if not (match := _TEXT.fullmatch(argument) or _NAMES.fullmatch(argument)):
        return argument
    key, value = match.groups()
    try:
        override = OverridesParser.create().parse_override(argument)
        is_list = match.re is _TEXT and not override.is_sweep_override() and isinstance(override.value(), list | dict)
        if not is_list and (sweep or not override.is_sweep_override()):
            return argument
    except HydraException:
        pass
    if match.re is _NAMES:
        return f"{key}=[{','.join(_in_quotes(name.strip()) for name in value.strip('[]').split(','))}]"
    return f"{key}={','.join(map(_in_quotes, value.split(',') if sweep else [value]))}"


def _in_quotes(text: str) -> str:
    # Only the backslashes before a quotation mark are escapes.
    return "'" + re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + "\\" * len(found[2]) + found[2], text) + "'"
