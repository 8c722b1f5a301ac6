"""The adversary of a sum over the coordinates: a batch of one-dimensional adversaries that share the radius.

Each term's adversary sees only its own pieces' intercepts and slopes as variables, so the work grows linearly with
the terms. A linear map lifts what they report to θ. The inner records are (B, T, …) at rest, and (B·T, …) in use.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from torch import Tensor
from torch.nn.functional import pad

from ...._problem.program import Expectation, Plan, identity
from ...._problem.program.maps import after, read_constants
from ...._records import Record, fold, map_tensors
from ..algebra import largest, mirror_lower
from ..cones import Lengths, Target
from ..lift import Lift
from .base import Adversary, Duals


class Terms(NamedTuple):
    inner: Adversary
    constants: Tensor  # of each term's intercepts and slopes, (B, T, 2J, 1)
    lift: Lift
    dual_factor: float  # from λ to the derivative in the whole radius
    leading: int = 1  # of the Newton matrix, if it is an arrow

    @staticmethod
    def of(part: Expectation, adversary_of: Callable[[Expectation], Adversary]) -> "Terms":
        (batch, _, count), transport, factor = part.samples.shape, part.transport, 1.0
        own = 2 * part.pieces.shape[1] // count
        rows = part.pieces.reshape((batch, count, own, part.pieces.shape[3]))

        def by_term(columns: Tensor) -> Tensor:
            return columns.expand_as(part.samples).mT.flatten(0, 1)[..., None]

        pieces = pad(identity(own, part.samples), (1, 0)).view(-1, 2, 1 + own).expand(batch * count, -1, -1, -1)
        inner = Expectation(pieces[:, 0, :1], pieces, by_term(part.samples), part.weights.repeat_interleave(count, 0))
        if transport:
            # Equal shares of the budget R0^p. Only their sum is enforced, because λ is shared.
            radius, factor = transport.radius / count ** (1 / transport.order), count ** (1 - 1 / transport.order)
            region = map_tensors(by_term, transport.region)
            inner = inner._replace(transport=transport._replace(radius=radius.repeat_interleave(count), region=region))
        adversary = map_tensors(lambda each: each.unflatten(0, (batch, count)), adversary_of(inner))
        lift = Lift.of(after(rows, 3))
        return Terms(
            adversary, read_constants(rows)[..., None], lift.with_shared_variable() if transport else lift, factor
        )

    def repeat(self, record: Record) -> Record:
        return map_tensors(lambda part: part.repeat_interleave(self.constants.shape[1], 0), record)

    def unfold(self, record: Record) -> Record:
        return map_tensors(lambda part: part.unflatten(0, self.constants.shape[:2]), record)

    def by_term(self, numbers: Tensor) -> Tensor:
        """(B·T, 1, 1) as (B, T, 1)."""
        return numbers.reshape(*self.constants.shape[:2], 1)

    def apply(self, change: Tensor) -> Tensor:
        """From θ to each term's own θ, (B·T, 2J and any λ, 1)."""
        return self.lift.apply(change).view(-1, self.lift.matrix.shape[2], 1)

    def coefficients(self, variables: Tensor) -> Tensor:
        """Each term's own variables, (B·T, 2J, 1)."""
        own = self.apply(pad(variables, (0, 0, 0, self.lift.size - variables.shape[1])))
        return self.constants.flatten(0, 1) + own[:, : self.constants.shape[2]]

    def start(self, variables: Tensor, least_barrier: Tensor, multiplier: Tensor | None = None) -> tuple[Any, Tensor]:
        """With one barrier, all the terms start at the same λ."""
        inner, own = fold(self.inner), self.coefficients(variables)
        barrier = largest(self.by_term(inner.start(own, self.repeat(least_barrier))[1]))
        return self.unfold(inner.start(own, *self.repeat((barrier, multiplier)))[0]), barrier

    def export(self, state: Any) -> Any:
        return self.unfold(fold(self.inner).export(fold(state)))

    def blend(self, exported: Any, start: Any, share: Tensor) -> Any:
        return self.unfold(fold(self.inner).blend(fold(exported), fold(start), self.repeat(share)))

    def read_duals(self, state: Any) -> Duals:
        radius_dual = fold(self.inner).read_duals(fold(state)).transport
        return Duals(None if radius_dual is None else self.dual_factor * self.by_term(radius_dual)[:, 0, 0], None)

    def at(self, state: Any, multiplier: Tensor | None = None) -> "TermsSystem":
        return TermsSystem(self, fold(self.inner).at(fold(state), self.repeat(multiplier)))


class TermsSystem:
    idle_degree: Tensor | float = 0.0

    def __init__(self, data: Terms, inner: Any) -> None:
        self.data, self.inner, self.lift = data, inner, data.lift
        self.degree = data.constants.shape[1] * inner.degree

    def _sum(self, numbers: Tensor) -> Tensor:
        return self.data.by_term(numbers).sum(1, keepdim=True)

    def _lifted(self, gradients: Tensor) -> Tensor:
        return self.lift.add_transposed(gradients.new_zeros(len(self.lift.matrix), self.lift.size, 1), gradients)

    def cost(self) -> Tensor:
        return self._sum(self.inner.cost())

    def cost_change(self, step: Any) -> Tensor:
        return self._sum(self.inner.cost_change(step))

    def gap(self) -> Tensor:
        return self._sum(self.inner.gap())

    def off_centre(self, barrier: Tensor) -> Tensor:
        return self._sum(self.inner.off_centre(self.data.repeat(barrier)))

    def residuals(self, variables: Tensor) -> tuple[Any, Tensor]:
        residuals, gradients = self.inner.residuals(self.data.coefficients(variables))
        if hasattr(residuals, "budget"):  # one term may spend what another leaves
            mean = self.data.by_term(residuals.budget).mean(1, keepdim=True)
            residuals, gradients = residuals._replace(budget=self.data.repeat(mean)), pad(gradients, (0, 0, 0, 1))
        return residuals, self._lifted(gradients)[:, : variables.shape[1]]

    def infeasibility(self, residuals: Any) -> Tensor:
        return largest(self.data.by_term(self.inner.infeasibility(residuals)))

    def schur_complement(self) -> Tensor:
        whole, own = mirror_lower(self.inner.schur_complement()), self.lift.matrix
        matrix = own.new_zeros(len(own), self.lift.size, 1 + self.lift.size - self.data.leading)
        self.lift.add_curvature(matrix, whole.bmm(own.flatten(0, 1)).view_as(own))
        return matrix

    def operator(self) -> NoReturn:
        raise NotImplementedError("Terms have no matrix of dual variables.")

    def reduce(self, residuals: Any, target: Target | None, affine: Any) -> tuple[Tensor, Any]:
        gradients, reduced = self.inner.reduce(residuals, self.data.repeat(target), affine)
        return self._lifted(gradients), reduced

    def cost_row(self) -> tuple[Tensor, Tensor]:
        rows, gives = self.inner.cost_row()
        return self._lifted(rows), self._sum(gives)

    def cost_offset(self, reduced: Any) -> Tensor:
        return self._sum(self.inner.cost_offset(reduced))

    def load(self, reduced: Any, multiplier_step: Tensor) -> Any:
        return self.inner.load(reduced, self.data.repeat(multiplier_step))

    def _sum_levels(self, levels: Tensor) -> Tensor:
        return self.data.unfold(levels).sum(1)

    def levels(self, step: Any = None) -> Tensor:
        return self._sum_levels(self.inner.levels(step))

    def level_rows(self) -> tuple[Tensor, Tensor]:
        rows, gives = self.inner.level_rows()
        return self.lift.transpose_each(self.data.unfold(rows)), self._sum_levels(gives)

    def level_offsets(self, reduced: Any) -> Tensor:
        return self._sum_levels(self.inner.level_offsets(reduced))

    def expand(self, reduced: Any, change: Tensor) -> Any:
        return self.inner.expand(reduced, self.data.apply(change))

    def rates(self, step: Any) -> list[Lengths]:
        return [
            map_tensors(lambda rate: self.data.by_term(rate).amin(1, True), each) for each in self.inner.rates(step)
        ]

    def shorten(self, step: Any, lengths: Lengths, fraction: Tensor) -> Lengths:
        return lengths  # only a moment bound needs it

    def add_step(self, step: Any, lengths: Lengths) -> Any:
        return self.data.unfold(self.inner.add_step(step, self.data.repeat(lengths)))

    def plan(self) -> Plan:
        atoms, masses, _ = self.data.unfold(self.inner.plan())
        return Plan.of_coordinates(atoms[..., 0].movedim(1, 3), masses.movedim(1, 3))
