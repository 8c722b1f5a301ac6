"""The change of units that makes the data, the loss and every variable about one in size."""

from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._records import map_tensors
from .._safeguards.problem import SCALING
from .program import Block, Expectation, Map, Program, spread_over_pieces
from .program.maps import add, after, by_column, dense, join, read_constants

Array = TypeVar("Array", bound=Map)


def replace_zero(size: Tensor) -> Tensor:
    return torch.where(size > 0, size, 1.0)


def divide_or_zero(top: Array, bottom: Tensor) -> Array:
    """Zero where the bottom is."""
    return cast(Array, top / replace_zero(bottom) * (bottom > 0))


def take_root(squares: Tensor) -> Tensor:
    """With a derivative of zero at zero."""
    return replace_zero(squares).sqrt() * (squares > 0)


def soften_largest(sizes: Map, dim: int) -> Tensor:
    """About the largest of some sizes, and exactly that if the others are equal to it or zero. It is smooth at ties."""
    if sizes.shape[dim] == 1:
        return dense(sizes.squeeze(dim))
    largest = dense(sizes.detach().amax(dim))
    shares = sizes / replace_zero(largest).unsqueeze(dim)
    return largest * dense((shares**4).sum(dim)) / replace_zero(dense((shares**3).sum(dim)))


def compute_mean(samples: Tensor, weights: Tensor) -> Tensor:
    return (weights[..., None, :] @ samples)[..., 0, :]


def compute_spread(samples: Tensor, weights: Tensor) -> Tensor:
    """The root mean square deviation, or the size of the mean where the samples do not vary."""
    mean = compute_mean(samples, weights)
    squares, size = (samples - mean[..., None, :]).square().mean(-1), mean.square().mean(-1)
    # Where one sample has nearly all the weight, the deviation would be lost beside that sample's own size.
    present = weights > 0
    least = SCALING.least_spread**2 * size.minimum((squares * present).sum(-1) / present.sum(-1))
    variance = (squares * weights).sum(-1).maximum(least)
    return torch.where(variance > 1e-18 * size, variance, replace_zero(size)).sqrt()


def compute_deviations(samples: Tensor, weights: Tensor) -> Tensor:
    """Each column's own spread, (B, K). One that does not vary has none, unless no column varies."""
    mean, present = compute_mean(samples, weights), (weights > 0).to(weights.dtype)
    squares, sizes = (samples - mean[:, None]).square(), mean.square()
    least = SCALING.least_spread**2 * sizes.minimum(compute_mean(squares, present / present.sum(1, keepdim=True)))
    variances = compute_mean(squares, weights).maximum(least)
    varies = variances > 1e-18 * sizes
    constant = sizes.where((sizes > 0).any(1, keepdim=True), 1.0)
    return take_root(torch.where(varies.any(1, keepdim=True), variances * varies, constant))


def apply_metric(rows: Tensor, metric: Tensor | None) -> Tensor:
    return rows if metric is None else rows * metric[:, None] if metric.ndim == 2 else rows @ metric


def centre_pieces(pieces: Map, origin: Tensor) -> Map:
    """The same pieces as functions of ξ − origin."""
    slopes = after(pieces, 2)
    shifts = (slopes * spread_over_pieces(origin, pieces)[..., None]).sum(2).unsqueeze(2)
    return join([add(pieces.narrow(2, 0, 1), shifts), slopes], 2)


def measure_rates(pieces: Map, scales: Tensor) -> tuple[Map, Map]:
    """For each piece's constant and one unit of each variable: its intercept, and its swing with the outcome.

    Both are absolute values, (B, J, 1 + n).
    """
    swings = after(pieces, 2).abs() * spread_over_pieces(scales, pieces)[..., None]
    intercepts = pieces.narrow(2, 0, 1).squeeze(2).abs()
    return intercepts, swings.squeeze(2) if swings.shape[2] == 1 else soften_largest(swings, 2)


def measure_exposures(pieces: Map, sizes: Tensor) -> Tensor:
    """Each piece's slope in each coordinate, (B, J, K or 1), at a decision whose entries have these sizes (B, D)."""
    slopes = after(pieces, 2).narrow(3, 0, 1 + sizes.shape[1]).abs()
    return dense((slopes * by_column(pad(sizes, (1, 0), value=1.0), slopes)).amax(3))


def choose_units(
    pieces: Map, scales: Tensor, sizes: Tensor, steepness: Tensor | None, curvatures: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The loss's unit (B,) and each variable's (B, n), for centred pieces and a decision of these sizes (B, D).

    The loss's is how far it swings when a typical coordinate varies by its own scale, of those in `scales` (B, K).
    Without a swing it is that of the plain cost, or else of a quadratic one with these `curvatures` (B, D).
    """
    entries, slopes = sizes.shape[1], after(pieces, 2).abs().amax(2)
    swings = measure_exposures(pieces, sizes) * spread_over_pieces(scales, pieces)
    swing = take_root(swings.square().mean(2)).mean(1)
    if steepness is not None:
        swing = swing * steepness / replace_zero(dense(slopes.amax(2)).mean(1))
    intercepts, own_swings = (dense(each.amax(1))[:, 1:] for each in measure_rates(pieces, scales))
    loss = torch.where(swing > 0, swing, cost := (intercepts[:, :entries] * sizes).amax(1))
    loss = loss.maximum(_measure_travel(pieces, cost, entries) / SCALING.longest_travel)
    loss = replace_zero(loss if curvatures is None else loss.where(loss > 0, (curvatures * sizes.square()).sum(1)))
    # An entry that no slope depends on gets the unit that moves the loss by one, as the loss's own variables do.
    matched, shifts_only = loss[:, None] / replace_zero(intercepts + own_swings), dense(slopes.amax(1))[:, 1:] == 0
    decision = torch.where((shifts_only & (intercepts > 0))[:, :entries], matched[:, :entries], sizes)
    return loss, torch.cat([decision, matched[:, entries:]], 1)


def _measure_travel(pieces: Map, reach: Tensor, entries: int) -> Tensor:
    """How far the variables may have to move the pieces to make them meet. The decision moves them by its `reach`."""
    constants = read_constants(tops := pieces.narrow(2, 0, 1).squeeze(2))[..., None]
    lowest = constants.amin(1, keepdim=True)
    travel = (constants - lowest).amax((1, 2)).minimum(reach)
    if tops.shape[2] == 1 + entries:
        return travel
    # A threshold goes to where the highest piece that it raises meets the highest that it lowers.
    rates = dense(after(tops, 2, 1 + entries))
    raised, lowered = (constants.where(side, lowest).amax(1) for side in (rates > 0, rates < 0))
    return travel.maximum((raised - lowered).abs().amax(1))


class Units(NamedTuple):
    """The change from natural units to a program's, in which everything is about one in size.

    Attributes:
        origin: the point that outcomes are measured from, shape (B, K).
        spread: their unit, shape (B,). With a metric it is the spread of Lᵀξ.
        loss: the loss's unit, shape (B,).
        variables: each variable's unit, shape (B, n).
        metric: the set's metric L, shape (B, K, K), or its diagonal (B, K). The program's coordinates are then Lᵀ(ξ −
            origin). A coordinate whose moves have no cost, such as a certain one, gets its own unit this way.
    """

    origin: Tensor  # (B, K)
    spread: Tensor  # (B,)
    loss: Tensor  # (B,)
    variables: Tensor  # (B, n)
    metric: Tensor | None = None  # (B, K, K), or its diagonal, (B, K)

    @staticmethod
    def of(pieces: Tensor, origin: Tensor, spread: Tensor, size: Tensor, steepness: Tensor | None) -> "Units":
        """Choose the units for a loss.

        Args:
            pieces: the loss, shape (B, J, 1 + K, 1 + n).
            origin: the point that outcomes are measured from, shape (B, K).
            spread: their unit, shape (B,).
            size: the decision's size, shape (B,).
            steepness: what the loss's hook of that name returned.

        Returns:
            The units, without a metric.
        """
        scales, sizes = spread[:, None].expand_as(origin), size[:, None].expand(-1, pieces.shape[3] - 1)
        return Units(origin, spread, *choose_units(centre_pieces(pieces, origin), scales, sizes, steepness))

    def detached(self) -> "Units":
        """Take the scales out of the graph, as an exact answer does not depend on them. A smoothed one does.

        Returns:
            The same units, with gradients only through the origin and the metric.
        """
        return map_tensors(Tensor.detach, self)._replace(origin=self.origin, metric=self.metric)

    def moves(self, natural: Tensor) -> Tensor:
        """Convert differences of points to the program's units.

        Args:
            natural: shape (B, any, K), in the data's units.

        Returns:
            The same shape, in the program's units.
        """
        return apply_metric(natural, self.metric) / self.spread[:, None, None]

    def natural_moves(self, moves: Tensor) -> Tensor:
        """Convert differences of points back to the data's units.

        Args:
            moves: shape (B, any, K), in the program's units.

        Returns:
            The same shape, in the data's units.
        """
        return apply_metric(moves, self._inverse_metric()) * self.spread[:, None, None]

    def _inverse_metric(self) -> Tensor | None:
        return None if self.metric is None else 1 / self.metric if self.metric.ndim == 2 else self.metric.inverse()

    def natural_slopes(self, slopes: Tensor) -> Tensor:
        """Convert slopes in the program's coordinates to slopes in the outcome ξ.

        Args:
            slopes: shape (B, any, K).

        Returns:
            The same shape, for each unit of the data.
        """
        metric = self.metric if self.metric is None or self.metric.ndim == 2 else self.metric.mT
        return apply_metric(slopes, metric) / self.spread[:, None, None]

    def points(self, natural: Tensor) -> Tensor:
        """Convert points to the program's units.

        Args:
            natural: shape (B, any, K), in the data's units.

        Returns:
            The same shape, in the program's units. Infinite entries stay infinite, and take no gradient.
        """
        distant = natural.isinf()
        inside = self.moves(natural.masked_fill(distant, 0.0) - self.origin[:, None])
        return torch.where(distant, natural.detach(), inside)

    def program(self, pieces: Map, samples: Tensor, weights: Tensor) -> Program:
        """Build the sample average's program, with no constraints yet.

        Args:
            pieces: the loss in natural units, shape (B, J, 1 + K, 1 + n).
            samples: shape (B, N, K).
            weights: the samples' probabilities, shape (B, N).

        Returns:
            The program, in these units.
        """
        pieces = centre_pieces(pieces, self.origin)
        slopes = after(pieces, 2) * self.spread[:, None, None, None]
        if (inverse := self._inverse_metric()) is not None and inverse.ndim == 2:
            slopes = slopes * spread_over_pieces(inverse, pieces)[..., None]
        elif inverse is not None:
            slopes = inverse[:, None] @ dense(slopes)
        columns = pad(self.variables, (1, 0), value=1.0) / self.loss[:, None]
        pieces = join([pieces.narrow(2, 0, 1), slopes], 2) * by_column(columns, pieces)
        no_cost, samples = torch.zeros_like(columns[:, None, :1]), self.moves(samples - self.origin[:, None])
        return Program._of(Expectation(no_cost, pieces, samples, weights), Block("loss", self.variables.shape[1]))
