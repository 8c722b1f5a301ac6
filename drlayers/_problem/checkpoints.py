"""Loading a `state_dict` of any format, or a part of one.

Format 1 held a learned argument's whole code in `raw_<name>`. Later ones hold its start in the buffer `start_<name>`,
and the change since in `raw_<name>`. A checkpoint of the parameters alone also lacks the start, so a missing start does
not tell the format.
"""

from typing import Any

import torch
from torch import nn

from .._errors import warn

VERSION = 2  # of a module, in torch's metadata. Formats 1 and 2 both have torch's default of 1.


def migrate(module: nn.Module, state: dict[str, Any], prefix: str, metadata: dict[str, Any]) -> None:
    """Bring format 1 up to date in place, for the module and all below it."""
    buffers = {prefix + name for name, _ in module.named_buffers()}
    starts = {key: "raw_".join(key.rsplit("start_", 1)) for key in _list_start_keys(module, prefix)}
    # torch's metadata marks a whole `state_dict`. Where that was lost on the way, the other buffers do.
    whole = metadata["version"] < VERSION if "version" in metadata else not buffers.isdisjoint(state)
    if whole and starts.keys().isdisjoint(state):
        for start, raw in starts.items():
            if raw in state:
                state[start], state[raw] = state[raw], torch.zeros_like(state[raw])


def warn_of_missing_starts(learned: tuple[str, ...], state: dict[str, Any], prefix: str) -> None:
    for name in learned:
        if f"{prefix}raw_{name}" in state and f"{prefix}start_{name}" not in state:
            warn(
                f"The checkpoint has {prefix}raw_{name}, which is a change from a starting value, but not that value. "
                f"The layer's own start is kept, so it must have been built with the same {name}. "
                "A whole state_dict() holds both."
            )


def _list_start_keys(module: nn.Module, prefix: str) -> list[str]:
    return [
        f"{prefix}{path}{'.' * bool(path)}start_{name}"
        for path, part in module.named_modules()
        for name in (part.learn if hasattr(part, "domains") else ())
    ]
