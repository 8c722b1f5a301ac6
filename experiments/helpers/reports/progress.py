"""A progress bar for any solve that takes more than a moment."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


class _Bar(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.bar: Any = None
        self.iteration = 0

    def emit(self, record: logging.LogRecord) -> None:
        share, iteration = (getattr(record, name) for name in ("progress", "iteration"))
        if iteration <= self.iteration:
            self.close()
        if self.bar is None:
            self.bar = tqdm(total=100, desc="Solving", leave=False, bar_format="{l_bar}{bar}| {elapsed}{postfix}")
        self.bar.n, self.iteration = round(100 * share), iteration
        self.bar.set_postfix(iteration=iteration)
        if share > 0.999:
            self.bar.clear()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None


@contextmanager
def show_solves(wanted: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("drlayers.solver"), _Bar()
    before = logger.level, logger.propagate
    if wanted:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False
    try:
        yield
    finally:
        handler.close()
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]
