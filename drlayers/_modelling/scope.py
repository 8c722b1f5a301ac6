"""What a problem is lowered for, and the leaves that its expressions are read from."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .cones import declare_variable
from .language import Holds, Recourse, Survey, Uncertain
from .reader import Reader, SampleReader
from .symbols import Kind, Symbols
from .table import Array, Table


class Statement(NamedTuple):
    """A user's problem, with an objective to minimise."""

    objective: Any
    constraints: Sequence[Any]
    outcome: Uncertain
    parameters: dict[str, Any]  # by their names in a call
    variables: Sequence[Any]  # that the layer returns
    others: Sequence[Any]  # the rest of the variables
    sign: int  # −1 if the user maximises


class Ball(NamedTuple):
    order: float
    norm: float
    full_metric: bool
    walls: bool  # whether it has a support


class Extent(NamedTuple):
    """The form of a `Reach`. Each tuple has an entry for each coordinate, which is true if it is for any problem."""

    per_sample: bool
    wide: tuple[bool, ...]  # some box has a width, and none is open
    signed: tuple[bool, ...]  # open on one side
    lines: tuple[bool, ...] | None  # open on both, or None if a matrix gives such directions
    moves: bool  # whether every coordinate always does


class Setting(NamedTuple):
    """All that a lowered problem depends on besides its numbers."""

    name: str  # of the set
    rests: bool  # whether the samples stay where they are
    separates: bool
    ball: Ball | None  # if the set is a plain Wasserstein ball
    extent: Extent | None  # if a bare constraint needs it, and the set can tell
    samples: int
    given: int = 0  # how many copies of a decision are given: none, one, or one for each sample
    wants_atoms: bool = False  # whether the objective must be pieces, for its worst case to be read
    reweighs: bool = False  # whether the probabilities of resting samples change


class Scope:
    def __init__(self, statement: Statement, setting: Setting) -> None:
        self.setting, self.symbols, self.survey = setting, Symbols(), Survey()
        self.outcome, self.size, self.counts_samples = statement.outcome, statement.outcome.size, False
        self.is_only_risk = not any(Holds.RISK in self.survey(each) for each in statement.constraints)  # the objective
        self.inputs: dict[str, Array] = {}
        self.leaves = {id(each): self.read_input(name, each.shape) for name, each in statement.parameters.items()}
        given = [each for each in statement.variables if setting.given and not isinstance(each, Recourse)]
        if given:
            ends = np.cumsum([each.size for each in given])
            decision = self.read_input("decision", (int(ends[-1]),), setting.given > 1)
            for each, end in zip(given, ends, strict=True):
                self.leaves[id(each)] = decision.pick(np.arange(end - each.size, end).reshape(each.shape))
        self.chosen = [each for each in (*statement.variables, *statement.others) if id(each) not in self.leaves]
        for each in self.chosen:
            self.leaves[id(each)] = declare_variable(each, partial(self._declare, isinstance(each, Recourse)))

    def _count_copies(self, per_sample: bool) -> int:
        self.counts_samples |= per_sample
        return self.setting.samples if per_sample else 1

    def _declare(self, per_sample: bool, count: int) -> Table:
        return self.symbols.declare_free(Kind.DECISION, count * self._count_copies(per_sample))

    def read_input(self, name: str, shape: tuple[int, ...], per_sample: bool = False) -> Array:
        """A tensor that each call provides under this name."""
        if name not in self.inputs:
            size = int(np.prod(shape)) * self._count_copies(per_sample)
            self.inputs[name] = Array(self.symbols.features.given(name, size), shape)
        return self.inputs[name]

    @property
    def samples(self) -> Array:
        return self.read_input("samples", (self.size,), True)

    @property
    def weights(self) -> Array:
        return self.read_input("weights", (), True)

    def list_symbolic_leaves(self) -> dict[int, Array]:
        places = np.arange(self.size)
        return self.leaves | {id(self.outcome): Array(Table.of(self.size, places, 1 + places), (self.size,))}

    @cached_property
    def symbolic(self) -> Reader:
        return Reader(self.symbols, self.survey, self.list_symbolic_leaves())

    @cached_property
    def sampled(self) -> SampleReader:
        return self.read_samples_with({})

    def read_samples_with(self, replaced: dict[int, Array]) -> SampleReader:
        known = self.leaves | {id(self.outcome): self.samples} | replaced
        return SampleReader(self.symbols, self.survey, known, self.weights)

    def is_uncertain(self, node: Any) -> bool:
        return bool(self.survey(node) & (Holds.OUTCOME | Holds.RISK))

    def read_slopes(self, table: Table) -> Array:
        """Each row's slope in the outcome, (rows, K)."""
        own = table.where(table.outcomes > 0)
        own = own.change(table.size * self.size, rows=own.rows * self.size + own.outcomes - 1, outcomes=0)
        return Array(own, (table.size, self.size))

    def find_gains(self, slopes: Array) -> Array:
        """The most that each slope, (rows, K), makes of one sample's move within the ball's radius."""
        ball, symbols = self.setting.ball, self.symbols
        assert ball
        stretch = self.read_input("stretch", (self.size,) * (1 + ball.full_metric))
        slopes = (symbols.matmul if ball.full_metric else symbols.times)(slopes, stretch)
        if ball.norm == 2:
            return symbols.reduce(Kind.NORM, slopes)
        if ball.norm == 1:
            return symbols.reduce(Kind.MAXIMUM, Array.join([slopes, -slopes]))
        return symbols.reduce(Kind.MAXIMUM, Array.options(slopes, -slopes)).sum_last()
