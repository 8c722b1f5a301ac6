"""What a back end returns."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._records import list_tensors
from .expectation import Expectation
from .program import Program
from .regions import BoxMenu, MomentBound
from .structure import Cone, split_by_group

NEGLIGIBLE_MASS = 1e-7  # as a share of one sample's


class LimitDuals(NamedTuple):
    """A limit's multiplier, (B,), and the derivatives of its own worst case, as an `Answer` has the objective's."""

    multiplier: Tensor
    radius: Tensor | None
    region: Tensor | None


class _Answer(NamedTuple):
    variables: Tensor  # (B, n)
    value: Tensor  # (B,)
    status: Tensor  # (B,)
    gap: Tensor  # (B,)
    iterations: Tensor  # (B,)
    equality_prices: Tensor  # (B, rows)
    inequality_prices: Tensor  # (B, rows)
    transport_price: Tensor | None = None  # the value's derivative in the radius, (B,)
    region_price: Tensor | None = None  # and in a moment bound, (B, K, K), or a menu's allowance, (B,)
    state: Any = None  # the back end's own record, for a warm start
    route: str = "tensor"  # what ran the torch back end's iterations
    limit_duals: tuple[LimitDuals, ...] = ()
    cone_prices: Tensor | None = None  # of each second-order cone's first entry, (B, count)


class Answer(_Answer):
    """A back end's solution of a `Program`. Gradients flow through `variables` and `value`.

    The fields that are named as prices are dual variables, in the program's units.

    Attributes:
        variables: shape (B, n).
        value: shape (B,), as are `status`, `gap` and `iterations`.
        equality_prices: shape (B, rows), as is `inequality_prices`.
        cone_prices: the first entry of each second-order cone's dual, shape (B, count).
        transport_price: the value's derivative in the radius, shape (B,).
        region_price: its derivative in a moment bound, shape (B, K, K), or in a menu's allowance, shape (B,).
        route: what ran the iterations, as in a `Solution`. The argument `native=True` means `"host"`.
    """

    __slots__ = ()

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        return super().__new__(cls, *fields, **_read_native(named))._with_named_route()

    def _replace(self, **fields: Any) -> Self:
        return super()._replace(**_read_native(fields))._with_named_route()

    def _with_named_route(self) -> Self:
        route: object = self.route
        return super()._replace(route="host" if route else "tensor") if isinstance(route, bool) else self

    @property
    def native(self) -> bool:
        """Whether native code ran the iterations."""
        return self.route != "tensor"

    @staticmethod
    def of_nothing(program: Program) -> "Answer":
        """Build the answer for an empty batch.

        Args:
            program: a program with B = 0.

        Returns:
            An answer that stays in the graph, so that a training step gives gradients of zero.
        """
        value = sum((each.sum() for each in list_tensors(program)), program.weights[:, 0])
        none = value.detach()

        def list_duals(part: Expectation) -> tuple[Tensor | None, Tensor | None]:
            region = part.transport and part.transport.region
            own = region.bound if isinstance(region, MomentBound) else none if isinstance(region, BoxMenu) else None
            return none if region or part.reweighting else None, own

        variables = value[:, None] + program.cost[:, 1:]
        rows = (program.equalities[..., 0], program.inequalities[..., 0])
        answer = Answer(variables, value, none.long(), none, none.long(), *rows, *list_duals(program.objective))
        limits = tuple(LimitDuals(none, *list_duals(limit)) for limit in program.limits)
        return answer._replace(
            limit_duals=limits, cone_prices=None if program.cones is None else program.cones[:, :, 0, 0]
        )

    def _read_duals(self, program: Program) -> list[Tensor]:
        """Each group's prices, or zeros if it has none. The program may be an earlier stage of the solved one."""
        prices = {
            Cone.ZERO: self.equality_prices,
            Cone.NONNEGATIVE: self.inequality_prices,
            Cone.SECOND_ORDER: self.cone_prices,
        }
        parts = {
            cone: iter(split_by_group(each, program._list_groups(cone)))
            for cone, each in prices.items()
            if each is not None
        }
        none = self.gap.new_zeros(len(self.gap), 1)
        return [
            next(parts[group.cone]) if group.cone in parts else none.repeat(1, group.size) for group in program.groups
        ]


def _read_native(fields: dict[str, Any]) -> dict[str, Any]:
    """`route` has taken the place of the flag `native`, which may still be given."""
    return {"route" if name == "native" else name: value for name, value in fields.items()}


class Plan(NamedTuple):
    """Where the adversary sends each sample: to A atoms, with masses that sum to one."""

    atoms: Tensor  # (B, N, A, K)
    masses: Tensor  # (B, N, A)
    weights: Tensor | None = None  # the samples' new probabilities, if it changes them, (B, N)

    @staticmethod
    def of_coordinates(points: Tensor, masses: Tensor) -> "Plan":
        """Join each coordinate's own distribution, (B, N, A, K), into one, quantile by quantile.

        Where the costs and the loss are sums over coordinates, any joining has the same costs and value. Masses
        (B, N, A, 1) are those of whole points already.
        """
        if masses.shape[3] == 1 or masses.shape[2] == 1:
            return Plan(points, masses[..., 0])
        whole = masses.sum(2, keepdim=True)
        quantiles = (masses / whole).cumsum(2)
        cuts = pad(quantiles[:, :, :-1].flatten(2).sort(2).values, (1, 0))
        cuts = pad(cuts, (0, 1), value=1.0).clamp_max(1)
        middles = ((cuts[..., 1:] + cuts[..., :-1]) / 2)[:, :, None].expand(-1, -1, masses.shape[3], -1)
        options = torch.searchsorted(quantiles.mT.contiguous(), middles.contiguous()).clamp_max(masses.shape[2] - 1)
        return Plan(points.gather(2, options.mT), cuts.diff(dim=2) * whole.mean(3))

    @staticmethod
    def of_options(by_piece: Iterable["Plan"], samples: Tensor, weights: Tensor) -> "Plan":
        """An interior point leaves a trace of mass on every option. This keeps the atoms that carry mass or go far."""
        points, masses = (torch.cat(parts, 2) for parts in zip(*(each[:2] for each in by_piece), strict=True))
        masses = masses / masses.sum(2, keepdim=True)
        importance = masses * (1 + (points - samples[:, :, None]).norm(dim=3)) * (weights[..., None] > 0)
        kept = importance.topk(max(1, int((importance > NEGLIGIBLE_MASS).sum(2).max())), 2).indices
        return Plan(points.take_along_dim(kept[..., None], 2), masses.gather(2, kept))
