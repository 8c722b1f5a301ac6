"""Reading cvxpy's expressions and constraints as arrays.

An expression is read in a *sense*: +1 if an upper bound will do, −1 for a lower bound, and 0 if it must be exact. That
is cvxpy's own rule of convexity, but here the outcome counts as a variable does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm, decomp_quad
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from torch import Tensor

from .._errors import InputError
from .._problem.losses import tail_mean
from .._problem.program import Cone
from .affine import AFFINE_ATOMS, apply_affine, restore_axis
from .cones import declare_variable, read_attributes, read_constraint, split_power_cones
from .features import Check
from .language import Holds, Risk, Survey, Unsupported, cvar, is_opaque, quote
from .piecewise import MOST_SUBSETS, apply_piecewise, take_absolute
from .symbols import Kind, NotAffine, Rows, Symbols
from .table import Array, Table, align

# A longer cumulative sum gets variables of its own, because its triangle would be dense.
LONGEST_DENSE_SUM = 128
_WITHOUT_UNITS = cp.exp, cp.xexp, cp.log, cp.log1p, cp.logistic, cp.log_sum_exp, cp.log_det
_FOLDS: dict[type, Callable[[Tensor], Tensor]] = {
    cp.exp: torch.exp,
    cp.log: torch.log,
    cp.log1p: torch.log1p,
    cp.logistic: lambda each: torch.logaddexp(each, torch.zeros_like(each)),
    cp.entr: torch.special.entr,
    cp.xexp: lambda each: each * each.exp(),
}


class Reader:
    """It keeps the outcome as a symbol, so it takes only what is piecewise affine in that."""

    def __init__(self, symbols: Symbols, survey: Survey, known: dict[int, Array]) -> None:
        """`known` has the leaves, and any other node that is to be replaced, by their ids."""
        self.symbols, self.survey, self.known = symbols, survey, known
        self.found: dict[tuple[int, int], Array] = {}

    def read(self, node: Any, sense: int) -> Array:
        if id(node) in self.known:
            return self.known[id(node)]
        if isinstance(node, cp.cumsum) and node.is_affine() and not self._is_symbolic(node):
            sense = 0  # so that a level with two bounds gets its variables once
        if (id(node), sense) not in self.found:
            holds = self.survey(node)
            self.found[id(node), sense] = (
                self._read_atom(node, sense) if holds else Array.constant(node.value).reshape(node.shape)
            )
        return self.found[id(node), sense]

    def _read_atom(self, node: Any, sense: int) -> Array:
        if is_opaque(node):
            return self._read_opaque(node, sense)
        if isinstance(node, QuadForm):
            return self.read(_rewrite_quadratic_form(node, self.survey), sense)
        signs = (1 if node.is_incr(place) else -1 if node.is_decr(place) else 0 for place in range(len(node.args)))
        parts = [self.read(each, sense * sign) for each, sign in zip(node.args, signs, strict=True)]
        if isinstance(node, AFFINE_ATOMS):
            return self._read_affine(node, parts)
        if isinstance(node, Risk) and (Holds.OUTCOME not in self.survey(node.args[0]) or not isinstance(node, cvar)):
            return self._take_mean(parts[0])
        if isinstance(node, Power) and float(node.p_used) in (0, 1):
            return parts[0] if node.p_used else Array.constant(np.ones(node.shape))
        result = self._take_tail(node, *parts) if isinstance(node, cvar) else self._read_curved(node, parts)
        if not result.is_known() and not (node.is_atom_convex() if sense > 0 else sense and node.is_atom_concave()):
            raise _describe_concavity(node)
        return result.reshape(node.shape)

    def _read_affine(self, node: Any, parts: list[Array]) -> Array:
        if isinstance(node, cp.cumsum) and not self._is_symbolic(node):
            lines = parts[0].lines(node.axis)
            if lines.shape[1] > LONGEST_DENSE_SUM:
                return restore_axis(self._accumulate(lines), node)
        try:
            return apply_affine(node, parts, self.symbols)
        except NotAffine:
            raise Unsupported(
                f"{quote(node)} is not affine in the outcome and in the variables. Of two factors, one may hold the "
                "outcome and one the variables, and a divisor may hold only parameters."
            ) from None

    def _accumulate(self, lines: Array) -> Array:
        symbols, width = self.symbols, lines.shape[1]
        if lines.is_known():
            known = symbols.features.compute(
                lambda each: each.unflatten(1, (-1, width)).cumsum(2), lines.table.size, lines.table
            )
            return Array(known, lines.shape)
        places = np.arange(lines.table.size) // width
        sums = Array(symbols.declare(Kind.HELPER, places, lines.table, width), lines.shape)
        before = sums.pick(np.pad(sums.places[:, :-1], ((0, 0), (1, 0)), constant_values=-1))
        symbols.definitions[-1].rules.append(Rows(Cone.ZERO, (before + lines - sums).table))
        return sums

    def _is_symbolic(self, node: Any) -> bool:
        return bool(self.survey(node) & (Holds.OUTCOME | Holds.RISK))

    def _take_mean(self, part: Array) -> Array:
        """The adversary takes the mean of whatever is left of the outcome in the end."""
        return part

    def _invert_share(self, node: Any, alpha: Array) -> Array:
        check = Check(
            lambda each: (each >= 1) & each.isfinite(), f"In {quote(node)}, alpha must be above 0 and at most 1"
        )
        return self.symbols.compute(torch.reciprocal, alpha.reshape(()), check)

    def _take_tail(self, node: Any, loss: Array, alpha: Array) -> Array:
        """max(τ, τ + (ℓ − τ)/α). At α = 1 the best τ is −∞, so there one of ℓ's own pieces stands in for τ."""
        symbols, threshold = self.symbols, Array(self.symbols.declare_free(Kind.THRESHOLD, loss.size), loss.shape)
        whole = symbols.compute(lambda each: (each == 1).to(each), alpha.reshape(()))
        piece = Array(symbols.expand(loss.table, Kind.OUTCOME_MAXIMUM, only_first=True)[0], loss.shape)
        steep = threshold + symbols.times(loss - threshold, self._invert_share(node, alpha))
        return symbols.reduce(
            Kind.OUTCOME_MAXIMUM, Array.options(threshold + symbols.times(piece - threshold, whole), steep)
        )

    def _read_curved(self, node: Any, parts: list[Array]) -> Array:
        if not self._is_symbolic(node):
            found = apply_piecewise(node, parts, partial(self.symbols.reduce, Kind.MAXIMUM), 0)
            return found or self._read_smooth(node, parts)
        bare = Holds.OUTCOME in self.survey(node)
        maximum = partial(self.symbols.reduce, Kind.OUTCOME_MAXIMUM if bare else Kind.RISK_MAXIMUM)
        if found := apply_piecewise(node, parts, maximum, MOST_SUBSETS) or self._recede(node, parts, maximum):
            return found
        raise Unsupported(
            f"{quote(node)} is not piecewise affine in {'the outcome' if bare else 'its risks'}, or is too large."
        )

    def _recede(self, node: Any, parts: list[Array], maximum: Callable[[Array], Array]) -> Array | None:
        return None

    def _read_smooth(self, node: Any, parts: list[Array]) -> Array:
        symbols, first = self.symbols, parts[0]
        match node:
            case Pnorm() if node.p == 2:
                return symbols.reduce(Kind.NORM, first.lines(node.axis))
            case Power() if node.p_used == 2:
                return symbols.reduce(Kind.SQUARES, Array.options(first))
            case cp.quad_over_lin() if parts[1].is_known():
                check = Check(
                    lambda each: (each > 0) & each.isfinite(), f"In {quote(node)}, the divisor must be above 0"
                )
                inverse = symbols.compute(torch.reciprocal, parts[1].reshape(()), check)
                return symbols.times(symbols.reduce(Kind.SQUARES, first.lines(node.axis)), inverse)
            case cp.huber():
                return self._read_huber(first, self.read(node.M, 0))
        fold = partial(torch.pow, exponent=float(node.p_used)) if isinstance(node, Power) else _FOLDS.get(type(node))
        if fold and first.is_known():
            check = Check(torch.isfinite, f"{quote(node)} must be finite, but is not")
            return symbols.compute(fold, first, check)
        return self._read_as_cones(node, parts)

    def _read_huber(self, part: Array, reach: Array) -> Array:
        """The least of n² + 2M·|u − n|, which is at the n nearest to u within M of zero."""
        symbols, maximum = self.symbols, partial(self.symbols.reduce, Kind.MAXIMUM)
        if part.is_known():
            near = -maximum(-Array.options(maximum(Array.options(part, -reach)), reach))
        else:
            near = symbols.declare_like(Array.options(part))
        far = maximum(Array.options(part - near, near - part))
        return symbols.reduce(Kind.SQUARES, Array.options(near)) + symbols.times(far, reach.scale(2))

    def _read_as_cones(self, node: Any, parts: list[Array]) -> Array:
        """cvxpy writes the atom's cones for stand-ins of its arguments. Each of its variables becomes a helper."""
        if type(node) not in CANON_METHODS:
            raise InputError(f"{quote(node)} is not convex, or cvxpy cannot write it with cones.")
        known, arguments = {}, []
        for each, part in zip(node.args, parts, strict=True):
            if self.survey(each):
                stand_in = cp.Variable(each.shape)
                known[id(stand_in)] = part
                each = cp.symmetric_wrap(stand_in) if each.ndim == 2 and each.is_symmetric() else stand_in
            arguments.append(each)
        atom = node.copy(arguments)
        if isinstance(node, Power) and node.p_used not in (0.5, -1):  # a tower of cones would have sizes of its own
            atom = cp.power(arguments[0], float(node.p_used), approx=False)
        result, rules = Dcp2Cone().canonicalize_tree(atom, False)
        homogeneous = not isinstance(node, _WITHOUT_UNITS)
        given = list(known.values()) + [Array.constant(1.0)] * (not homogeneous)
        degree = float(node.p_used) if isinstance(node, Power) else float(homogeneous)
        return self._adopt(result, rules, known, given, degree, isinstance(node, Elementwise))

    def _read_opaque(self, node: Any, sense: int) -> Array:
        """cvxpy writes its cones in the problem's variables. Its value is a helper, so that they are always kept."""
        if self.survey(node) & ~(Holds.VARIABLE | (Holds.NOTHING if isinstance(node, Atom) else Holds.PARAMETER)):
            raise InputError(f"{quote(node)} cannot hold the outcome or this parameter. Write out its constraints.")
        if not (node.is_convex() if sense > 0 else sense and node.is_concave()):
            raise Unsupported(f"{quote(node)} makes the problem not convex.")
        (result, rules), value = Dcp2Cone().canonicalize_tree(node, False), cp.Variable(node.shape)
        given = [self.known[id(each)] for each in node.variables()] or [Array.constant(1.0)]
        return self._adopt(value, [*rules, value == result], dict(self.known), given, 1.0, False)

    def _adopt(
        self, result: Any, rules: list[Any], known: dict[int, Array], given: list[Array], degree: float, by_entry: bool
    ) -> Array:
        """Each new variable becomes a helper, with the size of the `given` arrays, or of one entry of each."""
        rules, whole = split_power_cones(rules), Array.join([each.reshape((1, each.size)) for each in given])
        each_entry = Array.options(*given) if by_entry else whole
        own, written, first = Reader(self.symbols, self.survey, known), list[Rows](), len(self.symbols.definitions)

        def declare(lines: Array, count: int) -> Table:
            places = np.arange(total := lines.table.size // lines.shape[-1]).repeat(count * lines.copies // total)
            return self.symbols.declare(Kind.HELPER, places, lines.table, lines.shape[-1], degree)

        for variable in cp.Problem(cp.Minimize(0), [*rules, result == 0]).variables():
            if id(variable) not in known:
                lines = each_entry if variable.size * each_entry.shape[-1] == each_entry.size else whole
                known[id(variable)] = declare_variable(variable, partial(declare, lines))
                written += read_attributes(variable, own.read)
        written += [rows for rule in rules for rows in read_constraint(rule, own.read)]
        for definition in self.symbols.definitions[first:]:
            definition.rules = written
        return own.read(result, 0)


class SlopeReader(Reader):
    """It reads a smooth loss as a piecewise affine one with the same steepest slopes."""

    def _recede(self, node: Any, parts: list[Array], maximum: Callable[[Array], Array]) -> Array | None:
        match node:
            case cp.logistic():
                return maximum(Array.options(parts[0], Array.constant(0.0)))
            case cp.log_sum_exp():
                return maximum(parts[0].lines(node.axis))
            case cp.huber():
                return self.symbols.times(take_absolute(parts[0], node.args[0], maximum), self.read(node.M, 0).scale(2))
        return None


class SampleReader(Reader):
    """It puts each sample in the outcome's place, so it takes any convex expression."""

    def __init__(self, symbols: Symbols, survey: Survey, known: dict[int, Array], weights: Array) -> None:
        super().__init__(symbols, survey, known)
        self.weights = weights

    def _is_symbolic(self, node: Any) -> bool:
        return False

    def _take_mean(self, part: Array) -> Array:
        return part if part.copies == 1 else self.symbols.times(part, self.weights).pool().sum_last()

    def _take_tail(self, node: Any, loss: Array, alpha: Array) -> Array:
        symbols, inverse = self.symbols, self._invert_share(node, alpha)
        if loss.is_known():

            def fold(losses: Tensor, weights: Tensor, inverse: Tensor) -> Tensor:
                return tail_mean(losses.unflatten(1, (-1, weights.shape[1])), weights[:, None], 1 / inverse)

            tables = align(loss, self.weights)[0].pool().table, self.weights.table, inverse.table
            return Array(symbols.features.compute(fold, loss.size, *tables), loss.shape)
        threshold, excess = self.split_tail(loss)
        return threshold + symbols.times(self._take_mean(excess), inverse)

    def split_tail(self, loss: Array) -> tuple[Array, Array]:
        """A CVaR's threshold, and each sample's excess over that."""
        threshold = self.symbols.declare_like(align(loss, self.weights)[0].pool().scale(self.weights.copies**-0.5))
        return threshold, self.symbols.reduce(Kind.MAXIMUM, Array.options(loss - threshold, Array.constant(0.0)))


class ReweighingReader(Reader):
    """It reads a risk sample by sample, and leaves the mean open: each sample's probability counts as a coordinate."""

    def __init__(self, known: dict[int, Array], samples: SampleReader) -> None:
        super().__init__(samples.symbols, samples.survey, known)
        self.samples, self.thresholds = samples, np.arange(0)

    def _read_atom(self, node: Any, sense: int) -> Array:
        if not isinstance(node, Risk) or Holds.OUTCOME not in self.survey(node.args[0]):
            return super()._read_atom(node, sense)
        loss = self.samples.read(node.args[0], sense)
        if not isinstance(node, cvar):
            return self._weigh(loss)
        if sense <= 0:
            raise _describe_concavity(node)
        threshold, excess = self.samples.split_tail(loss)
        self.thresholds = np.append(self.thresholds, threshold.table.variables)
        return threshold + self.symbols.times(self._weigh(excess), self._invert_share(node, self.read(node.args[1], 0)))

    def _weigh(self, part: Array) -> Array:
        table = align(part, self.samples.weights)[0].table
        return Array(
            table.change(part.size, rows=table.rows % part.size, outcomes=1 + table.rows // part.size), part.shape
        )


def _describe_concavity(node: Any) -> Unsupported:
    return Unsupported(
        f"{quote(node)} makes the problem not convex in the outcome and the variables together. Only a convex "
        "expression may be minimised or bounded from above, and its factor must be declared nonneg=True."
    )


def _rewrite_quadratic_form(node: Any, survey: Survey) -> Any:
    vector, matrix = cp.vec(node.args[0], order="C"), node.args[1]
    if not survey(vector) & ~Holds.PARAMETER:
        return cp.reshape(cp.sum(cp.multiply(vector, matrix @ vector)), node.shape, order="C")
    if survey(matrix):
        raise InputError(
            f"In {quote(node)} the matrix is not a constant. Pass a root L of it, and write sum_squares(L @ x)."
        )
    scale, convex, concave = decomp_quad(matrix.value)
    parts = (sign * scale * cp.sum_squares(root.T @ vector) for sign, root in ((1, convex), (-1, concave)) if root.size)
    return cp.reshape(sum(parts, cp.Constant(0.0)), node.shape, order="C")
