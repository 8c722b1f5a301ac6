"""The values that a numeric argument may take, and how a learned one stays among them.

A learned argument is stored as an unconstrained *raw* code. Raw values are on a relative scale, such as a
logarithm, so one learning rate suits data in any units. The formulas are part of the `state_dict` format.
"""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._errors import InputError
from .._spectra import eigenpairs, eigenvalues
from .checks import require
from .devices import to_float64
from .program import identity

# Raw values are cut off here, so that no optimiser step can overflow or round onto the edge of a domain.
RAW_LIMIT = 30.0


@dataclass(frozen=True)
class Domain:
    """The shape and the allowed values of a numeric argument. This class allows any finite entries.

    Attributes:
        axes: a letter for each dimension of one problem. Equal letters must have equal sizes. K counts the coordinates,
            and D the decision's entries. By default the argument is one number.
        fill: whether one number may stand for the whole array. The default is False.
        infinity: the one infinite value that is allowed, if any is.
    """

    axes: str = ""
    fill: bool = False
    infinity: float | None = None  # the one infinite value allowed
    _scope: str = field(default="", kw_only=True, repr=False)  # axes other than N, K and D match only within one

    def _name_axes(self) -> list[str]:
        return [axis if axis in "NKD" else self._scope + axis for axis in self.axes]

    def check_shape(self, name: str, value: Tensor) -> None:
        """Check that a value has enough dimensions.

        Args:
            name: the argument's name, for messages.
            value: the value, with any batch dimensions.

        Raises:
            InputError: if it has too few.
        """
        if value.ndim < len(self.axes) and not (self.fill and value.ndim == 0):
            raise InputError(f"{name} needs at least {len(self.axes)} dimensions, but has shape {tuple(value.shape)}.")

    def check(self, name: str, value: Tensor) -> None:
        """Check a value's shape and entries.

        Args:
            name: the argument's name, for messages.
            value: the value, with any batch dimensions.

        Raises:
            InputError: if it lies outside the domain. The message names the entry.
        """
        self.check_shape(name, value)
        allowed = value.isfinite() if self.infinity is None else value.isfinite() | (value == self.infinity)
        also = "" if self.infinity is None else f" or {self.infinity}"
        require(allowed, f"{name} must be finite{also}", len(self.axes), value)

    def _limits(self) -> tuple[float, float]:
        """`check` passes any entries from the first to the second."""
        finite = -sys.float_info.max, sys.float_info.max
        return min(finite[0], self.infinity or 0), max(finite[1], self.infinity or 0)

    def unit(self, start: Tensor) -> Tensor | None:
        """Choose the fixed scale that a learned argument's code is measured in.

        Args:
            start: the starting value.

        Returns:
            The scale, or None if the code needs none.
        """
        size = start.abs().mean()
        return torch.where(size > 0, size, 1.0)

    def encode(self, name: str, value: Tensor, unit: Tensor | None) -> Tensor:
        """Convert a value to the unconstrained code that an optimiser moves.

        Args:
            name: the argument's name, for messages.
            value: in natural units.
            unit: what the method `unit` returned for the starting value.

        Returns:
            The code.

        Raises:
            InputError: if the value lies on the domain's edge, which has no code.
        """
        require(value.isfinite(), f"To be learned, {name} must start finite", len(self.axes), value)
        return value if unit is None else value / unit

    def decode(self, raw: Tensor, unit: Tensor | None) -> Tensor:
        """Convert a code back to a value, differentiably.

        Args:
            raw: any code.
            unit: what the method `unit` returned for the starting value.

        Returns:
            A value inside the domain, in natural units.
        """
        return raw if unit is None else raw * unit


@dataclass(frozen=True)
class AtLeast(Domain):
    """Entries with a lower limit. A learned one is that limit plus an exponential.

    Attributes:
        low: the limit. The default is 0.
    """

    low: float = 0.0

    def check(self, name: str, value: Tensor) -> None:
        super().check(name, value)
        require(value >= self.low, f"{name} must be at least {self.low:g}", len(self.axes), value)

    def _limits(self) -> tuple[float, float]:
        return self.low, super()._limits()[1]

    def unit(self, start: Tensor) -> None:
        return None

    def encode(self, name: str, value: Tensor, unit: Tensor | None) -> Tensor:
        require(value > self.low, f"To be learned, {name} must start above {self.low:g}", len(self.axes), value)
        return (value - self.low).log()

    def decode(self, raw: Tensor, unit: Tensor | None) -> Tensor:
        return self.low + raw.clamp(-RAW_LIMIT, RAW_LIMIT).exp()


@dataclass(frozen=True)
class Share(Domain):
    """A number above zero and at most one. A learned one is a sigmoid."""

    def check(self, name: str, value: Tensor) -> None:
        require((value > 0) & (value <= 1), f"{name} must be above 0 and at most 1", 0, value)

    def _limits(self) -> tuple[float, float]:
        return sys.float_info.min, 1.0

    def unit(self, start: Tensor) -> None:
        return None

    def encode(self, name: str, value: Tensor, unit: Tensor | None) -> Tensor:
        require(value < 1, f"To be learned, {name} must start below 1", 0, value)
        return value.logit()

    def decode(self, raw: Tensor, unit: Tensor | None) -> Tensor:
        return raw.clamp(-RAW_LIMIT / 3, RAW_LIMIT / 3).sigmoid()


@dataclass(frozen=True)
class Fraction(Share):
    """From zero to one."""

    def check(self, name: str, value: Tensor) -> None:
        require((value >= 0) & (value <= 1), f"{name} must be from 0 to 1", 0, value)

    def encode(self, name: str, value: Tensor, unit: Tensor | None) -> Tensor:
        require(value > 0, f"To be learned, {name} must start above 0", 0, value)
        return super().encode(name, value, unit)


@dataclass(frozen=True)
class Positive(AtLeast):
    """Above zero."""

    def check(self, name: str, value: Tensor) -> None:
        Domain.check(self, name, value)
        require(value > 0, f"{name} must be above 0", len(self.axes), value)


_BY_LIMITS = (Domain, AtLeast, Share, Fraction)


def are_within_limits(values: dict[str, Tensor], domains: Mapping[str, Domain]) -> bool:
    """Whether every value that its domain's limits can judge is inside them, with one read of their device."""
    judged = {name: each for name, each in values.items() if type(domains[name]) in _BY_LIMITS and each.numel()}
    ends = [end for each in judged.values() for end in ((each, each) if each.ndim == 0 else each.detach().aminmax())]
    if not ends:
        return True
    found = to_float64(torch.stack(ends).detach()).view(-1, 2)
    limits = found.new_tensor([domains[name]._limits() for name in judged])
    return found.clamp(limits[:, :1], limits[:, 1:]).equal(found)


def check_all(values: dict[str, Tensor], domains: Mapping[str, Domain], within_limits: bool) -> None:
    for name, value in values.items():
        domain = domains[name]
        (domain.check_shape if within_limits and type(domain) in _BY_LIMITS else domain.check)(name, value)


def _find_precision(value: Tensor) -> float:
    """Under autocast, a float32 tensor may be the sum of products that were rounded to far fewer digits."""
    available = filter(torch.amp.is_autocast_available, ("cpu", "cuda", "mps"))
    kinds = [kind for kind in available if value.dtype != torch.float64 and torch.is_autocast_enabled(kind)]
    return max(torch.finfo(dtype).eps for dtype in (value.dtype, *map(torch.get_autocast_dtype, kinds)))


@dataclass(frozen=True)
class Covariance(Domain):
    """A symmetric, positive semidefinite matrix. A learned one is U·exp(raw)·Uᵀ, where U·Uᵀ is its starting value."""

    axes: str = "KK"

    def check(self, name: str, value: Tensor) -> None:
        super().check(name, value)
        if value.shape[-1] != value.shape[-2] or value.shape[-1] == 0:
            raise InputError(f"{name} must be square, but has shape {tuple(value.shape)}.")
        # Judge the correlations, so that a small asset's error is not lost beside a large asset.
        matrix = to_float64(value.detach())
        variances = matrix.diagonal(dim1=-2, dim2=-1).abs()
        rounding = max(10 * _find_precision(value), 1e-6)
        deviations = (variances + rounding**2 * variances.amax(-1, keepdim=True)).sqrt().clamp_min(1e-150)
        matrix = matrix / deviations[..., None] / deviations[..., None, :]
        require((matrix - matrix.mT).abs() <= rounding, f"{name} must be symmetric, but is not", 2)
        least = eigenvalues(matrix)[..., 0]
        message = f"{name} must be positive semidefinite, but has a negative eigenvalue"
        require(least >= -rounding * math.sqrt(value.shape[-1]), message)

    def unit(self, start: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(start).L

    def encode(self, name: str, value: Tensor, unit: Tensor | None) -> Tensor:
        assert unit is not None
        require(torch.linalg.cholesky_ex(value).info == 0, f"To be learned, {name} must start positive definite")
        whitener = torch.linalg.solve_triangular(unit, identity(unit.shape[-1], unit), upper=False)
        values, vectors = eigenpairs(whitener @ value @ whitener.mT)
        return vectors * values.log()[..., None, :] @ vectors.mT

    def decode(self, raw: Tensor, unit: Tensor | None) -> Tensor:
        assert unit is not None
        raw = (raw + raw.mT) / 2
        raw = raw / (torch.linalg.matrix_norm(raw, keepdim=True) / RAW_LIMIT).clamp_min(1)
        root = unit @ torch.linalg.matrix_exp(raw / 2)
        matrix = root @ root.mT
        return (matrix + matrix.mT) / 2 * (1 + 1e-12 * identity(raw.shape[-1], raw))
