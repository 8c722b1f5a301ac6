"""What an ambiguity set provides, and the parts that the sets with a Wasserstein radius share."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._errors import InputError
from ..._safeguards.problem import DEGENERACY
from ..checks import choice
from ..component import Component, Trait, Values
from ..domains import Domain
from ..program import Answer, Plan, Program
from ..units import Units, compute_spread, take_root

# A recording takes the smoothing as a value of this name, so that a schedule needs no new recording at each step.
SMOOTHING = "_smoothing"


class Context(NamedTuple):
    """What a set may use besides the program. Tensors are in natural units, with one batch dimension B.

    Attributes:
        values: the call's numeric arguments by name.
        samples: shape (B, N, K).
        units: the change to the program's units. Divide a distance by `units.spread`, and pass a point through
            `units.points`.
        require: `require(holds, message)` raises an `InputError` that names the batch item and entry.
        wants_atoms: whether the caller will read the worst distribution. The set must then use a `Transport`.
        smoothing: the layer's option of that name.
        multiples: what the loss's hook of that name returned.
        absent: a mask (B, K) of the assets that only pad the window, if any do. Their samples are zero.
        rounding: the relative precision of the arguments that came in less than float64, and of `"samples"`.
        weights: the samples' probabilities, shape (B, N).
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


class Axes(NamedTuple):
    """How a set wants the outcome measured."""

    metric: Tensor | None  # as in `Units`
    spread: Tensor  # as in `Units`, (B,)
    scales: Tensor  # how far each coordinate varies within the set, in natural units, (B, K)
    ease: Tensor | float = 0.0  # how far each moves for a distance of one, (B, K)


class Reach(NamedTuple):
    """The outcomes that a set can produce, in natural units: some boxes, and the lines through them in some directions.

    Under a ball of infinite order, each box only encloses its sample's own ball.
    """

    lower: Tensor  # (B, 1 or N, K), and may be infinite
    upper: Tensor
    directions: Tensor | None = None  # as columns, (B, K, K)


def find_least_radius(context: Context) -> Tensor | float:
    if context.smoothing and SMOOTHING in context.values:
        return (DEGENERACY.least_smoothed_radius * context.values[SMOOTHING]).clamp_min(DEGENERACY.least_radius)
    return max(DEGENERACY.least_radius, DEGENERACY.least_smoothed_radius * context.smoothing)


class AmbiguitySet(Component):
    """The base class of ambiguity sets. A subclass must define `attach`, and the other hooks are optional."""

    def attach(self, program: Program, context: Context) -> Program:
        """Add the set's worst case to a program, with differentiable torch code.

        Either add variables, rows and costs, or set a `Transport`. The program's origin is the argument `center` if the
        set has one, and otherwise the samples' mean.

        Args:
            program: the sample average's program, in scaled units.
            context: the call's arguments, and the change of units.

        Returns:
            The program whose objective is the worst case over the set.
        """
        raise NotImplementedError

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        """Read the set's dual variables from a solution.

        Args:
            program: what `attach` returned.
            answer: that program's solution.
            context: what `attach` was given.

        Returns:
            The set's entries of `Solution.multipliers`, each of shape (B, ...) and in natural units. By default none.
        """
        return {}

    def ranges(self, spread: float, count: int, size: int) -> dict[str, tuple[float, float]]:
        """Say where tuning should look for each argument.

        Args:
            spread: the samples' root mean square deviation.
            count: the number of samples N.
            size: the number of coordinates K.

        Returns:
            For each argument's name, a value at which it barely matters and one at which it dominates.
        """
        return {}

    def _choose_axes(self, values: Values, samples: Tensor, weights: Tensor, deviations: Tensor) -> Axes:
        """`deviations` (B, K) are the columns' own."""
        return Axes(None, compute_spread(samples, weights), deviations)

    def _precompute(self, values: Values, samples: Tensor, weights: Tensor, smoothed: bool) -> Values:
        """Further values for `attach`, which take operations that a tape lacks, such as sorting."""
        return {}

    def _separates(self, values: Values) -> bool:
        """Whether the worst case of a sum over the coordinates splits, so that `attach` takes a program of terms."""
        return Trait.TERMS in self._traits

    def _find_reach(self, context: Context) -> Reach:
        """For a set with that trait. Only the spread of the context's units is read."""
        raise NotImplementedError

    def _writes_rows(self, values: Values, wants_atoms: bool) -> bool:
        """Whether `attach` writes rows for each sample, where others set a `Transport`. It then has `_read_plan`."""
        return False

    def _read_plan(self, given: Program, solved: Program, answer: Answer, context: Context) -> Plan:
        """The worst case, from the answer to the program that `attach` made of the `given` one."""
        raise NotImplementedError

    def _count_boxes(self, count: int) -> int:
        """About how many each of so many samples may pick from."""
        return 1

    def needs_cvxpylayers(self) -> str | None:
        """Say whether this set needs the `cvxpylayers` back end.

        Returns:
            The reason why the `torch` back end cannot solve it, or None if it can.
        """
        return None


class TransportSet(AmbiguitySet):
    """The base class of sets inside a Wasserstein ball.

    A subclass has the argument `radius`, and its constructor calls `set_cost`.

    Attributes:
        relative: whether the radius is a multiple of the samples' spread times K^(1/norm), which is about their
            distance from their mean. If not, it is in the data's units. A `state_dict` holds this flag too.
    """

    options: ClassVar[tuple[str, ...]] = ("order", "norm")
    relative = False

    def set_cost(self, order: int, norm: float) -> None:
        """Check and keep how a move is charged.

        Args:
            order: p, 1 or 2.
            norm: how the length of a move is measured: 1, 2 or `math.inf`.

        Raises:
            InputError: if either is another value.
        """
        self.order: int = choice("order", order, (1, 2))
        self.norm: float = choice("norm", norm, (1, 2, math.inf))

    def _scale_radius(self, context: Context) -> Tensor:
        """A radius of one, in the program's units."""
        spread, size = context.units.spread, context.samples.shape[2]
        if not self.relative:
            return 1 / spread
        if "certain" not in context.values and context.absent is None:
            return torch.full_like(spread, size ** (1 / self.norm))
        # The spread is that of the coordinates that move, among which the zeros of absent assets must not count.
        moving = 1 - context.values.get("certain", torch.zeros_like(context.units.origin))
        count = (moving if context.absent is None else moving * ~context.absent).sum(1).clamp_min(1)
        length = count if self.norm == 1 else count.sqrt() if self.norm == 2 else 1
        return (moving.sum(1).clamp_min(1) / count).sqrt() * length

    def _choose_axes(self, values: Values, samples: Tensor, weights: Tensor, deviations: Tensor) -> Axes:
        spread = compute_spread(samples, weights)
        return Axes(None, spread, self._widen(deviations, values, spread, 1.0), 1.0)

    def _widen(self, deviations: Tensor, values: Values, spread: Tensor, ease: Tensor | float) -> Tensor:
        """With what the radius adds, up to the spread. `ease` is how far each coordinate moves for a cost of one."""
        share = values.get("radius", torch.zeros_like(spread)) / (1 if self.relative else spread)
        return take_root(deviations.square() + ((spread * share / (1 + share))[:, None] * ease).square())

    def scaled_radius(self, context: Context) -> Tensor:
        """Convert the call's radius to the program's units.

        Args:
            context: what `attach` was given.

        Returns:
            The radius for a `Transport`, shape (B,). It is never quite zero.
        """
        self.require(context.values, "radius")
        return (context.values["radius"] * self._scale_radius(context)).clamp_min(find_least_radius(context))

    _set_metric, _radius = set_cost, scaled_radius  # as the first release's manual calls them

    def prices(self, program: Program, answer: Answer, context: Context) -> dict[str, Tensor]:
        if (dual := answer.transport_price) is None:  # a subclass that names no such block has it last
            dual = answer.variables[:, program._find_block("radius_dual") or slice(None)][:, -1]
        return {"radius": dual * context.units.loss * self._scale_radius(context)}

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


_BOXES_ONLY = "It must be a box (lower, upper), with a range for each coordinate, and cannot be a polytope."


def split_support(support: Any) -> dict[str, Any]:
    """Split `support=(lower, upper)` into its two numeric arguments."""
    try:
        lower, upper = (None, None) if support is None else [support] if isinstance(support, Mapping) else support
    except (TypeError, ValueError):
        raise InputError(f"support must be a pair (lower, upper), but is {support!r}. {_BOXES_ONLY}") from None
    return {"support_lower": lower, "support_upper": upper}


def refuse_polytope(lower: Tensor, upper: Tensor, samples: Tensor) -> None:
    """A matrix with a number for each of its rows, unless those rows are one for each window of a batch."""
    if lower.ndim == 2 and upper.shape == lower.shape[:1]:
        ends = len(upper) in (1, lower.shape[1])  # the numbers could be upper ends too
        if not (ends and samples.shape[-3:-2] == upper.shape):
            advice = " For a batch of boxes, give both ends the same shape." * ends
            raise InputError(f"support has the shapes of a polytope (A, b). {_BOXES_ONLY}{advice}")


def has_support(values: Values) -> bool:
    return not values.keys().isdisjoint(SUPPORT_DOMAINS)


def read_support(context: Context) -> tuple[Tensor, Tensor]:
    """The support's ends in natural units, each (B, 1, K)."""
    samples, (lower, upper) = context.samples, _read_ends(context.values, context.samples)
    # A sample may sit on a bound, and one of the two have been rounded.
    rounding = max(context.rounding.get(name, 1e-7) for name in ("samples", *SUPPORT_DOMAINS)) * samples.abs()
    inside = (lower <= samples + rounding) & (samples - rounding <= upper)
    context.require(inside, "The samples must lie in the support, but one does not")
    return enclose_samples(context.values, samples)


def _read_ends(values: Values, samples: Tensor) -> tuple[Tensor, Tensor]:
    endless = torch.full_like(samples[:, 0], math.inf)
    return values.get("support_lower", -endless)[:, None], values.get("support_upper", endless)[:, None]


def enclose_samples(values: Values, samples: Tensor) -> tuple[Tensor, Tensor]:
    """The support's ends, moved out to any sample beyond them."""
    lower, upper = _read_ends(values, samples)
    lowest, highest = samples.detach().amin(1, keepdim=True), samples.detach().amax(1, keepdim=True)
    return torch.where(lower > lowest, lowest, lower), torch.where(upper < highest, highest, upper)
