"""Telling how a solve is going: a line for each iteration if asked, and a log record once it has taken a while."""

import logging
import math
import time

from torch import Tensor

from ...settings import Settings
from .newton import NewtonSystem, Residuals

LOGGER = logging.getLogger("drlayers.solver")
QUIET_SECONDS = 2.0
HEADER = f"{'iteration':>9} {'problems':>8} {'value':>13} {'gap':>9} {'residual':>9} {'step':>6} {'seconds':>8}"


class Trace:
    def __init__(self, settings: Settings) -> None:
        self.verbose, self.began, self.shown = settings.verbose, time.monotonic(), -1

    def __call__(
        self,
        iteration: int,
        system: NewtonSystem,
        residuals: Residuals,
        gap: Tensor,
        final_gap: Tensor,
        step_length: Tensor,
    ) -> None:
        """The figures are in the program's units. Of a batch they are the mean value, and the worst of the rest."""
        seconds = time.monotonic() - self.began
        logged = seconds > QUIET_SECONDS and LOGGER.isEnabledFor(logging.INFO)
        if iteration == self.shown or not (self.verbose or logged):
            return
        value, residual = float(system.objective().mean()), float(system.infeasibility(residuals).max())
        line = (
            f"{iteration:9d} {len(gap):8d} {value:13.6e} {float(gap.max()):9.2e} {residual:9.2e} "
            f"{float(step_length.min()) if iteration else 0:6.3f} {seconds:8.2f}"
        )
        self.shown = iteration
        if self.verbose:
            print(line if iteration else f"{HEADER}\n{line}", flush=True)
        if logged:
            # The gap starts at some tens, and loses about as many digits in each iteration.
            left = float(((gap / final_gap).log() / (100 / final_gap).log()).max())
            done = min(1.0, max(0.0, 1 - left)) if math.isfinite(left) else 0.0
            LOGGER.info("%s", line, extra={"progress": done, "iteration": iteration, "seconds": seconds})
