"""What a program is made of: named blocks of variables, named groups of rows in cones, and expectations."""

from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from itertools import takewhile
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .expectation import Expectation
from .maps import Bounds, Map, add, diagonal, evaluate, insert_variables, join, largest_coefficients


class Cone(Enum):
    """Where a group's rows must lie. The first two take a map (B, R, width), and the others (B, count, size, width)."""

    ZERO = 0
    NONNEGATIVE = 1
    SECOND_ORDER = 2  # the first entry is at least the ℓ2 norm of the rest
    SEMIDEFINITE = 3  # a triangle of a matrix, with the entries off its diagonal times √2
    EXPONENTIAL = 4
    POWER = 5


class Block(NamedTuple):
    name: str
    size: int


class Group(NamedTuple):
    name: str
    cone: Cone
    rows: Map | Bounds
    fence: bool = False  # whether it only keeps variables finite, and so takes no share of the barrier
    powers: tuple[float, ...] = ()  # of power cones

    @property
    def map(self) -> Map:
        return self.rows.to_map() if isinstance(self.rows, Bounds) else self.rows

    @property
    def size(self) -> int:
        """Its number of rows, or of cones."""
        return self.rows.shape[1]

    def at(self, variables: Tensor) -> Tensor:
        if isinstance(rows := self.rows, Bounds):
            return rows.constants.addcmul(rows.scales, variables[:, rows.first : rows.first + self.size])
        return evaluate(rows, variables)

    def count_binding(self) -> Tensor:
        """How many rows depend on a variable, (B,). A limit that cannot bind has become 1 ≥ 0."""
        return (self.rows.scales if isinstance(self.rows, Bounds) else largest_coefficients(self.rows)).ne(0).sum(1)


class Structure(NamedTuple):
    """Minimise the objective plus xᵀQx, with every group in its cone and every limit at or below zero.

    Nothing is ever reordered: variables and groups are appended. So a solution of a later program also holds an earlier
    one's variables and duals, under the same names.
    """

    blocks: tuple[Block, ...]
    groups: tuple[Group, ...]
    objective: Expectation
    limits: tuple[Expectation, ...] = ()
    curvature: Tensor | None = None  # Q for the first D variables x, (B, D, D), or its diagonal, (B, D)
    smoothing: Tensor | None = None  # the wanted central point's duality gap, (B,), or None for the optimum

    @property
    def variables(self) -> int:
        """The number of variables n."""
        return sum(block.size for block in self.blocks)

    @property
    def _expectations(self) -> tuple[Expectation, ...]:
        return self.objective, *self.limits

    def _map_expectations(self, function: Callable[[Expectation], Expectation]) -> Self:
        return self._replace(objective=function(self.objective), limits=tuple(map(function, self.limits)))

    def _find_block(self, name: str) -> slice | None:
        """The place of the last block with this name."""
        end = self.variables
        for block in reversed(self.blocks):
            if block.name == name:
                return slice(end - block.size, end)
            end -= block.size
        return None

    def _read(self, name: str, variables: Tensor) -> Tensor:
        """One block's part of a solution's variables."""
        place = self._find_block(name)
        assert place
        return variables[:, place]

    def _with_block(self, name: str, size: int) -> tuple[Self, Map]:
        """With further variables, and the map (B, size, width) that reads them."""
        ones = self.objective.weights.new_ones(len(self.objective.weights), size)
        return self._replace(blocks=(*self.blocks, Block(name, size))), diagonal(ones, self.variables)

    def _with_cost(self, cost: Map) -> Self:
        """Add a function (B, 1, width) to the objective."""
        return self._replace(objective=self.objective._replace(cost=add(self.objective.cost, cost)))

    def _with_groups(self, *groups: Group) -> Self:
        return self._replace(groups=(*self.groups, *(group for group in groups if group.size)))

    def _with_rows(self, name: str, *rows: Map) -> Self:
        return self._with_groups(*(Group(name, Cone.NONNEGATIVE, each) for each in rows))

    def _with_cones(self, name: str, cones: Map) -> Self:
        return self._with_groups(Group(name, Cone.SECOND_ORDER, cones))

    def _with_limit(self, name: str, limit: "Structure", shared: int) -> Self:
        """Hold another program's objective at or below zero. The variables that it does not share become a block."""
        place, blocks = (shared, self.variables - shared), (*self.blocks, Block(name, limit.variables - shared))
        groups = (group._replace(rows=insert_variables(group.map, *place)) for group in limit.groups)
        limits = *self.limits, limit.objective.insert_variables(*place)
        return self._replace(blocks=blocks, limits=limits)._with_groups(*groups)

    def _list_groups(self, *cones: Cone) -> list[Group]:
        return [group for group in self.groups if group.cone in cones]

    def _list_bounds(self) -> list[Group]:
        """The first groups of inequalities, as far as they are bounds."""
        return list(takewhile(lambda group: isinstance(group.rows, Bounds), self._list_groups(Cone.NONNEGATIVE)))

    def _stack(self, groups: Iterable[Group]) -> Map:
        """Groups of equalities or inequalities as one map."""
        return join([self.objective.weights[:, :0, None], *(group.map for group in groups)], 1)

    def row_weight(self) -> Tensor:
        """Give each inequality's weight in the barrier. Those that can bind weigh one in all, as the samples do.

        Returns:
            The weight, shape (B,).
        """
        none = torch.zeros_like(self.objective.weights[:, 0])
        counts = (group.count_binding() for group in self._list_groups(Cone.NONNEGATIVE) if not group.fence)
        return 1 / sum(counts, none).clamp_min(1)


def split_by_group(entries: Tensor, groups: Sequence[Group]) -> list[Tensor]:
    """From an entry for each row or cone, each group's part. Entries past the last group are left out."""
    sizes = [group.size for group in groups]
    return list(entries[:, : sum(sizes)].split(sizes, 1)) if groups else []
