"""Private classes that released pickles name, and that have since moved or gone.

A `Solution` of formats 2 and 3 holds the solver's records. Each opens as a plain tuple, which is all that a warm start
needs. A record that is moved or changed from now on must be listed here under its old name.
"""

import sys
from types import ModuleType
from typing import Any

_RECORDS = {"_backends.interior.shortcuts": ("States",)}


class _Record(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "_Record":
        return super().__new__(cls, fields)


def register_retired_names() -> None:
    for module, names in _RECORDS.items():
        path = f"{__package__}.{module}"
        vars(sys.modules.setdefault(path, ModuleType(path))).update(dict.fromkeys(names, _Record))
