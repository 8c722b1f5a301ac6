"""What an ambiguity set provides, and the parts that the sets with a Wasserstein radius share."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._errors import InputError
from ..checks import choice
from ..component import Component, Values
from ..domains import Domain
from ..program import Answer, Program
from ..units import Units, in_metric, spread_of

# A radius of zero leaves an interior-point method no interior. This one, in units of the data's spread, changes the
# value by less than the tolerance.
LEAST_RADIUS = 1e-9
# Under smoothing it is this share of the gap. A smaller one would make the barrier too stiff for its derivative.
LEAST_SMOOTHED_RADIUS = 1e-4
# A recording takes the smoothing as a value of this name, so that a schedule needs no new recording at each step.
SMOOTHING = "_smoothing"


class Context(NamedTuple):
    """What a set may use besides the program. Tensors are in natural units, with one batch dimension B.

    Attributes:
        values: the call's numeric arguments.
        samples: (B, N, K).
        units: divide a distance by `units.spread`, and pass a point through `units.points`, for the program's units.
        require: `require(holds, message)` raises an `InputError` that names the batch item and entry.
        wants_atoms: the caller will read the adversary's plan, so the set must use a `Transport`.
        smoothing: the layer's.
        multiples: the loss's.
        absent: the assets that only pad the window, (B, K), if any do. Their samples are zero.
        rounding: the relative precision of the arguments that came in less than float64, and of `"samples"`.
        weights: of the samples, (B, N).
    """

    values: Values
    samples: Tensor
    units: Units
    require: Callable[[Tensor, str], None]
    wants_atoms: bool = False
    smoothing: float = 0.0
    multiples: Tensor | None = None
    absent: Tensor | None = None
    rounding: Mapping[str, float] = MappingProxyType({})
    weights: Tensor | None = None


def least_radius(context: Context) -> Tensor | float:
    if context.smoothing and SMOOTHING in context.values:
        return (LEAST_SMOOTHED_RADIUS * context.values[SMOOTHING]).clamp_min(LEAST_RADIUS)
    return max(LEAST_RADIUS, LEAST_SMOOTHED_RADIUS * context.smoothing)


class AmbiguitySet(Component):
    """A set of distributions near the samples. A subclass must define `attach`, and the other hooks are optional."""

    def attach(self, program: Program, context: Context) -> Program:
        """Add the adversary to the sample average's program, with differentiable torch code.

        Either add variables, rows and costs, or set a `Transport`. The program's origin is the argument `center` if
        the set has one, and else the samples' mean.
        """
        raise NotImplementedError

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        """The set's entries of `Solution.multipliers`, each (B, ...) in natural units."""
        return {}

    def ranges(self, spread: float, count: int, size: int) -> dict[str, tuple[float, float]]:
        """Where tuning should look: for each argument, from barely felt to dominant, on (count, size) data."""
        return {}

    def _metric(self, values: Values) -> Tensor | None:
        """L, or its diagonal, if the program's coordinates are to be Lᵀξ."""
        return None

    def _separates(self, values: Values) -> bool:
        """Whether the worst case of a sum over the coordinates splits, so that `attach` takes a program of terms."""
        return False

    def needs_cvxpylayers(self) -> str | None:
        """The reason why the `torch` back end cannot solve this set, if there is one."""
        return None


class TransportSet(AmbiguitySet):
    """A set inside a Wasserstein ball. It has the argument `radius`, and its constructor calls `set_cost`.

    Attributes:
        relative: whether the radius is a multiple of the samples' spread times K^(1/norm), about their distance from
            their mean. If not, it is in the data's units. A `state_dict` holds this too.
    """

    options: ClassVar[tuple[str, ...]] = ("order", "norm")
    relative = False

    def set_cost(self, order: int, norm: float) -> None:
        """Check and keep the order p, 1 or 2, and the norm of a move, 1, 2 or infinity."""
        self.order: int = choice("order", order, (1, 2))
        self.norm: float = choice("norm", norm, (1, 2, math.inf))

    def _in_spreads(self, context: Context) -> Tensor:
        """A radius of one, in the program's units."""
        spread, size = context.units.spread, context.samples.shape[2]
        if not self.relative:
            return 1 / spread
        if "certain" in context.values and context.weights is not None:  # only the coordinates that move count
            moving = 1 - context.values["certain"]
            spread = (
                spread_of(in_metric(context.samples * moving[:, None], context.units.metric), context.weights) / spread
            )
            moving = moving if context.absent is None else moving * ~context.absent
        elif context.absent is not None:
            spread, moving = torch.ones_like(spread), ~context.absent
        else:
            return torch.full_like(spread, size ** (1 / self.norm))
        count = moving.sum(1).clamp_min(1).to(spread)
        return spread * (size / count).sqrt() * (count if self.norm == 1 else count.sqrt() if self.norm == 2 else 1)

    def scaled_radius(self, context: Context) -> Tensor:
        """The radius in the program's units, (B,)."""
        self.require(context.values, "radius")
        return (context.values["radius"] * self._in_spreads(context)).clamp_min(least_radius(context))

    _set_metric, _radius = set_cost, scaled_radius  # as the first release's manual calls them

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        price = answer.variables[:, -1] if answer.transport_price is None else answer.transport_price
        return {"radius": price * context.units.loss * self._in_spreads(context)}

    def ranges(self, spread: float, count: int, size: int) -> dict[str, tuple[float, float]]:
        # Moving every coordinate by its whole spread costs about this much, and overwhelms the data.
        whole = 1.0 if self.relative else spread * size ** (1 / self.norm)
        return {"radius": (whole / (10 * count), whole)}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["relative"] = self.relative
        if self.relative:
            destination[f"{prefix}relative"] = torch.tensor(True, device="cpu")

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], strict: bool, missing: list[str], *rest: Any
    ) -> None:
        # Only a relative radius has the key. It takes a whole `state_dict`'s metadata to show an absolute one.
        known = metadata.get("relative", False if "version" in metadata else None)
        relative = state.pop(f"{prefix}relative", known)
        if relative is None:
            missing += [f"{prefix}relative"] * self.relative
        elif {f"{prefix}radius", f"{prefix}raw_radius"} & state.keys():
            self.relative = bool(relative)
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *rest)

    def extra_repr(self) -> str:
        return super().extra_repr() + ", relative=True" * self.relative


SUPPORT_DOMAINS = {
    "support_lower": Domain("K", fill=True, infinity=-math.inf),
    "support_upper": Domain("K", fill=True, infinity=math.inf),
}


def support_arguments(support: Any) -> dict[str, Any]:
    """Split `support=(lower, upper)` into its two numeric arguments."""
    try:
        lower, upper = (None, None) if support is None else support
    except (TypeError, ValueError):
        raise InputError(f"support must be a pair (lower, upper), but is {support!r}.") from None
    return {"support_lower": lower, "support_upper": upper}


def support_of(context: Context) -> tuple[Tensor, Tensor]:
    """The support's ends in natural units, each (B, 1, K)."""
    samples = context.samples
    endless = torch.full_like(samples[:, 0], math.inf)
    lower = context.values.get("support_lower", -endless)[:, None]
    upper = context.values.get("support_upper", endless)[:, None]
    # A sample may sit on a bound, and one of the two have been rounded.
    rounding = max(context.rounding.get(name, 1e-7) for name in ("samples", *SUPPORT_DOMAINS)) * samples.abs()
    inside = (lower <= samples + rounding) & (samples - rounding <= upper)
    context.require(inside, "The samples must lie in the support, but one does not")
    lowest, highest = samples.detach().amin(1, keepdim=True), samples.detach().amax(1, keepdim=True)
    return torch.where(lower > lowest, lowest, lower), torch.where(upper < highest, highest, upper)
