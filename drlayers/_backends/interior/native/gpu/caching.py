"""Compiled kernels on disk, so that only the first process waits for the compiler."""

import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path


def _find_folder() -> Path:
    if chosen := os.environ.get("DRLAYERS_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "drlayers"


def fetch_or_make(recipe: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, which must follow from the recipe. A cache that cannot be read or written only costs time.

    A file begins with a digest of its recipe and its content, so one that is stale, cut short or damaged is made again.
    """
    key = sha256(recipe.encode())
    name, size = f"{key.hexdigest()[:32]}.cubin", key.digest_size
    with suppress(OSError, RuntimeError):  # the latter, if there is no home directory
        stored = (_find_folder() / name).read_bytes()
        if stored[:size] == sha256(key.digest() + stored[size:]).digest():
            return stored[size:]
    content = make()
    with suppress(OSError, RuntimeError):
        (folder := _find_folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = folder / f"{uuid.uuid4().hex}.part"
        try:
            draft.write_bytes(sha256(key.digest() + content).digest() + content)
            draft.replace(folder / name)
        finally:
            draft.unlink(missing_ok=True)
    return content
