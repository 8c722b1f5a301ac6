"""What a calibration found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Calibration:
    """The report of `calibrate`. Printing it gives a few plain lines.

    Attributes:
        radius: the least radius at which the promise held, which the layer now has.
        promise: the promise in words.
        held: the share of the windows in which the value was a bound. For risk limits it is the share of the resamples
            in which the tightest limit held.
        interval: Wilson's 95% interval for `held`.
        excesses: for each risk limit, its risk on the pooled outcomes less its bound, and the two ends of a 95%
            interval for that.
        loss: the loss on the pooled outcomes, without the costs among the constraints.
        price: how much higher that loss is than with next to no radius. It is negative where caution also pays.
        windows: how many decisions were scored.
        solves: how many problems were solved.
    """

    radius: float
    promise: str
    held: float
    interval: tuple[float, float]
    excesses: dict[str, tuple[float, float, float]]
    loss: float
    price: float
    windows: int
    solves: int

    def __str__(self) -> str:
        trials = f"the resamples of {self.windows}" if self.excesses else self.windows
        risks = (
            f"The realised {name} is {excess:+.3g} from its bound (95% interval {low:+.3g} to {high:+.3g})."
            for name, (excess, low, high) in self.excesses.items()
        )
        return "\n".join(
            [
                f"At a radius of {self.radius:.4g}, {self.promise}.",
                "It held in {:.1%} of {} windows (95% interval {:.1%} to {:.1%}).".format(
                    self.held, trials, *self.interval
                ),
                *risks,
                f"The loss out of sample is {self.loss:.4g}, which is {self.price:+.3g} from that without a radius.",
            ]
        )


def find_interval(held: int, trials: int) -> tuple[float, float]:
    """Wilson's, at 95%."""
    square = 1.96**2
    centre, half = held + square / 2, (square * (held * (trials - held) / trials + square / 4)) ** 0.5
    return (centre - half) / (trials + square), min(1.0, (centre + half) / (trials + square))
