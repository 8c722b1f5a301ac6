"""The one form in which every problem reaches a back end, and its plain view as dense tensors."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .expectation import Expectation
from .maps import dense, widen
from .regions import Transport
from .structure import Block, Cone, Group, Structure

_FIELDS: tuple[str, ...] = (
    "cost",
    "pieces",
    "equalities",
    "inequalities",
    "samples",
    "weights",
    "cones",
    "transport",
    "smoothing",
)
_FIELDS += ("fence", "multiples", "bounds", "quadratic", "certain", "limits")


class Program(Structure):
    """A batch of problems in scaled units: minimise cost·(1, v) + sup E[max_j (1, ξ)ᵀ pieces_j (1, v)] over v.

    An affine function of the n variables v is a row whose first entry is the constant. Tensors are float64, with one
    batch dimension B. There are N samples of K coordinates, and J pieces. The constructor takes the attributes in
    this order, and needs the first six. A program also unpacks in this order, as a named tuple does.

    Attributes:
        cost: shape (B, 1 + n).
        pieces: shape (B, J, 1 + K, 1 + n).
        equalities: rows that must be zero, shape (B, rows, 1 + n).
        inequalities: rows that must be at least zero, shape (B, rows, 1 + n).
        samples: shape (B, N, K).
        weights: the samples' probabilities, shape (B, N).
        cones: shape (B, count, size, 1 + n). In each, the first entry must be at least the ℓ2 norm of the rest.
        transport: how the samples may move. Without it, they stay where they are.
        smoothing: the duality gap of the wanted central point, shape (B,), or None for the optimum.
        fence: how many of the first inequalities are the bounding box, which only keeps the variables finite.
        multiples: shape (B, J), if the pieces' slopes are these multiples of one vector.
        bounds: how many of the first inequalities hold one variable each. It has no effect.
        quadratic: Q, shape (B, D, D), which adds xᵀQx for the first D variables x.
        certain: shape (B, K), with ones where a moment bound's adversary may not move the samples.
        limits: programs in the same variables, whose objectives must be at most zero.
    """

    __slots__ = ()
    _fields = _FIELDS  # type: ignore[assignment]

    def __new__(
        cls,
        cost: Tensor,
        pieces: Tensor,
        equalities: Tensor,
        inequalities: Tensor,
        samples: Tensor,
        weights: Tensor,
        cones: Tensor | None = None,
        transport: Transport | None = None,
        smoothing: Tensor | None = None,
        fence: int = 0,
        multiples: Tensor | None = None,
        bounds: int = 0,
        quadratic: Tensor | None = None,
        certain: Tensor | None = None,
        limits: Sequence[Any] = (),
    ) -> Self:
        objective = Expectation(cost[:, None], pieces, samples, weights, transport, certain, multiples)
        program = cls._of(objective, Block("variables", cost.shape[1] - 1))
        rows = {"equalities": equalities, "inequalities": inequalities, "cones": cones, "fence": fence}
        return program.replace(**rows, smoothing=smoothing, quadratic=quadratic, limits=limits)

    @classmethod
    def _of(cls, objective: Expectation, *blocks: Block) -> Self:
        return tuple.__new__(cls, Structure(blocks, (), objective))

    @classmethod
    def _make(cls, fields: Iterable[Any]) -> Self:  # type: ignore[override]
        return cls(*fields)

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in _FIELDS)

    def __len__(self) -> int:
        return len(_FIELDS)

    def __getitem__(self, place: Any) -> Any:
        return tuple(self)[place]

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), *tuple.__iter__(self))

    def _dense(self, rows: Any) -> Tensor:
        return dense(widen(rows, 1 + self.variables))

    @property
    def cost(self) -> Tensor:
        return self._dense(self.objective.cost)[:, 0]

    @property
    def pieces(self) -> Tensor:
        return self._dense(self.objective.pieces)

    @property
    def equalities(self) -> Tensor:
        return self._dense(self._stack(self._list_groups(Cone.ZERO)))

    @property
    def inequalities(self) -> Tensor:
        return self._dense(self._stack(self._list_groups(Cone.NONNEGATIVE)))

    @property
    def cones(self) -> Tensor | None:
        groups = [self._dense(group.rows) for group in self._list_groups(Cone.SECOND_ORDER)]
        size = max((group.shape[2] for group in groups), default=0)
        return torch.cat([pad(group, (0, 0, 0, size - group.shape[2])) for group in groups], 1) if groups else None

    @property
    def fence(self) -> int:
        return sum(group.size for group in takewhile(lambda each: each.fence, self._list_groups(Cone.NONNEGATIVE)))

    @property
    def quadratic(self) -> Tensor | None:
        curvature = self.curvature
        return curvature.diag_embed() if curvature is not None and curvature.ndim == 2 else curvature

    @property
    def bounds(self) -> int:
        return sum(group.size for group in self._list_bounds())

    @property
    def samples(self) -> Tensor:
        return self.objective.samples

    @property
    def weights(self) -> Tensor:
        return self.objective.weights

    @property
    def transport(self) -> Transport | None:
        return self.objective.transport

    @property
    def certain(self) -> Tensor | None:
        return self.objective.certain

    @property
    def multiples(self) -> Tensor | None:
        return self.objective.multiples

    @property
    def terms(self) -> int:
        """How many maxima the loss is a sum of: one, or one for each coordinate."""
        return self.objective.terms

    def depths(self) -> Tensor:
        """Give the unit of each piece's fee. A piece far below the others may take a fee as large as that gap.

        Returns:
            One plus each piece's distance below the highest, shape (B, J, 1).
        """
        return self.objective.depths()

    def with_variables(self, count: int, name: str = "added") -> tuple[Self, Tensor]:
        """Append variables.

        Args:
            count: how many.
            name: what to call their block.

        Returns:
            The wider program, and the rows that read the new variables, shape (B, count, 1 + n).
        """
        program, rows = self._with_block(name, count)
        return program, dense(rows)

    def with_inequalities(self, *rows: Tensor) -> Self:
        """Append inequalities.

        Args:
            *rows: affine functions that must be at least zero, each of shape (B, any, 1 + n).

        Returns:
            The program with those rows.
        """
        return self._with_rows("added", *rows)

    def with_cones(self, cones: Tensor) -> Self:
        """Append second-order cones.

        Args:
            cones: affine functions, shape (B, count, size, 1 + n). In each cone, the first must be at least the ℓ2 norm
                of the rest.

        Returns:
            The program with those cones.
        """
        return self._with_cones("added", cones)

    def replace(self, **fields: Any) -> Self:
        """Copy the program with some fields changed.

        Args:
            **fields: the new values by name.

        Returns:
            The copy.
        """
        program, fence = self, fields.pop("fence", None)
        fields.pop("bounds", None)
        if "cost" in fields:
            if added := fields["cost"].shape[1] - 1 - self.variables:
                program = program._with_block("added", added)[0]
            fields["cost"] = fields["cost"][:, None]
        if "quadratic" in fields:
            fields["curvature"] = fields.pop("quadratic")
        if "limits" in fields:
            fields["limits"] = tuple(getattr(limit, "objective", limit) for limit in fields["limits"])
        if fence is not None:
            fields.setdefault("inequalities", self.inequalities)
        for name, cone in {
            "equalities": Cone.ZERO,
            "inequalities": Cone.NONNEGATIVE,
            "cones": Cone.SECOND_ORDER,
        }.items():
            if name in fields:
                boxed = (self.fence if fence is None else fence) if cone is Cone.NONNEGATIVE else 0
                program = program._with_only(cone, fields.pop(name), boxed)
        if own := {name: fields.pop(name) for name in Expectation._fields if name in fields}:
            fields["objective"] = program.objective._replace(**own)
        return tuple.__new__(type(self), tuple.__new__(Structure, tuple.__iter__(program))._replace(**fields))

    _replace = replace

    def _with_only(self, cone: Cone, rows: Tensor | None, fence: int) -> Self:
        program = self._replace(groups=tuple(group for group in self.groups if group.cone is not cone))
        if rows is None:
            return program
        return program._with_groups(Group("_box", cone, rows[:, :fence], True), Group("added", cone, rows[:, fence:]))

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(_FIELDS, self, strict=True))


def _restore(kind: type[Program], *stored: Any) -> Program:
    return tuple.__new__(kind, stored)
