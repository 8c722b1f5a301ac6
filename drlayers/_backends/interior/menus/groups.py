"""The node that sums each piece's groups of coordinates.

The inner node is a batch with an entry for each piece and group, in that group's own variables: its slopes, β and λ.
Its records are (B, T, …) at rest, and (B·T, …) in use.
"""

from typing import Any, NamedTuple

from torch import Tensor

from ...._records import Record, fold, map_tensors
from ..algebra import Affine, mirror_lower
from ..cones import Lengths, Target


class Groups(NamedTuple):
    inner: Any
    lift: Affine  # from θ to all the inner variables
    pieces: int
    groups: int

    @property
    def total(self) -> int:
        return self.pieces * self.groups

    def repeat(self, record: Record) -> Record:
        return map_tensors(lambda part: part.repeat_interleave(self.total, 0), record)

    def unfold(self, record: Record) -> Record:
        return map_tensors(lambda part: part.unflatten(0, (-1, self.total)), record)

    def split(self, variables: Tensor) -> Tensor:
        return variables.view(len(variables) * self.total, -1, 1)

    def for_groups(self, by_piece: Tensor) -> Tensor:
        """(B, 1, J·N) as (B·T, 1, N)."""
        return by_piece.reshape(len(by_piece) * self.pieces, 1, -1).repeat_interleave(self.groups, 0)

    def add_up(self, by_group: Tensor) -> Tensor:
        """The transpose of `for_groups`."""
        batch = len(self.lift.matrix)
        return by_group.reshape(batch * self.pieces, self.groups, -1).sum(1).view(batch, 1, -1)

    def start(self, variables: Tensor, barrier: Tensor, supply: Tensor) -> tuple[Any, Tensor]:
        given = self.split(self.lift(variables)), self.repeat(barrier), self.for_groups(supply)
        state, levels = fold(self.inner).start(*given)
        return self.unfold(state), self.add_up(levels)

    def at(self, state: Any, supply: Tensor) -> "GroupsSystem":
        return GroupsSystem(self, fold(self.inner).at(fold(state), self.for_groups(supply)))


class GroupsSystem:
    def __init__(self, data: Groups, inner: Any) -> None:
        self.data, self.inner, self.lift, self.degree = data, inner, data.lift.matrix, data.total * inner.degree

    def _by_problem(self, entries: Tensor) -> Tensor:
        return entries.reshape(len(self.lift), -1, entries.shape[2])

    def gap(self) -> Tensor:
        return self._by_problem(self.inner.gap()).sum(1, keepdim=True)

    def off_centre(self, barrier: Tensor) -> Tensor:
        return self._by_problem(self.inner.off_centre(self.data.repeat(barrier))).sum(1, keepdim=True)

    def levels(self) -> Tensor:
        return self.data.add_up(self.inner.levels())

    def residuals(self, variables: Tensor) -> tuple[Any, Tensor]:
        residuals, gradients = self.inner.residuals(self.data.split(self.data.lift(variables)))
        return residuals, self.lift.mT.bmm(self._by_problem(gradients))

    def infeasibility(self, residuals: Any) -> Tensor:
        return self._by_problem(self.inner.infeasibility(residuals)).amax(1, keepdim=True)

    def schur_complement(self) -> Tensor:
        own = mirror_lower(self.inner.schur_complement())
        return self.lift.mT.bmm(self._by_problem(own.bmm(self.lift.view(len(own), -1, self.lift.shape[2]))))

    def level_rows(self) -> tuple[Tensor, Tensor]:
        (rows, gives), (batch, _, size), pieces = self.inner.level_rows(), self.lift.shape, self.data.pieces
        lifted = self.lift.view(batch * pieces, -1, size).mT.bmm(rows.reshape(batch * pieces, -1, rows.shape[2]))
        return lifted.view(batch, pieces, size, -1).transpose(1, 2).flatten(2), self.data.add_up(gives)

    def level_offsets(self, reduced: Any) -> Tensor:
        return self.data.add_up(self.inner.level_offsets(reduced))

    def reduce(self, residuals: Any, target: Target | None, affine: Any) -> tuple[Tensor, Any]:
        gradients, reduced = self.inner.reduce(residuals, self.data.repeat(target), affine)
        return self.lift.mT.bmm(self._by_problem(gradients)), reduced

    def load(self, reduced: Any, supply_step: Tensor) -> Any:
        return self.inner.load(reduced, self.data.for_groups(supply_step))

    def expand(self, reduced: Any, change: Tensor) -> Any:
        return self.inner.expand(reduced, self.data.split(self.lift.bmm(change)))

    def rates(self, step: Any) -> list[Lengths]:
        return [map_tensors(lambda rate: self._by_problem(rate).amin(1, True), each) for each in self.inner.rates(step)]

    def add_step(self, step: Any, lengths: Lengths) -> Any:
        return self.data.unfold(self.inner.add_step(step, self.data.repeat(lengths)))
