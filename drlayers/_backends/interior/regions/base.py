"""What the moving adversary needs from the region that confines it.

In its own coordinates, a region holds each block's mass π and first moment q on the dual side. On the primal side
it holds the slope η that transport leaves to it, and a level ℓ above the most that this slope can gain.
Linearised around a centre c, with the shift δ = dq − c·dπ and its own dual variables Λ, every region takes one form:

    dη = Q∘δ + 2·dΛ·anchor + b_η          dℓ − c·dη + (a row in dΛ) = −σ·dπ + b_ℓ                  (6)
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, Self

from torch import Tensor

from ..cones import Lengths, Target


class Start(NamedTuple):
    """What a region's first state is built from."""

    mass: Tensor
    samples: Tensor
    weights: Tensor
    pieces: int
    radius: Tensor
    barrier: Tensor
    multiplier: Tensor | None  # of a limit, which the masses are in proportion to


class RegionOffsets(NamedTuple):
    slope: Tensor  # b_η
    level: Tensor  # b_ℓ
    own: Any  # what the region needs to finish its step


class BlockInverse(Protocol):
    """Δ⁻¹, the inverse of the region's scaling plus the transport's, in the region's coordinates."""

    def __call__(self, vector: Tensor) -> Tensor: ...

    def of_data(self, vector: Tensor) -> Tensor:
        """Δ⁻¹Pᵀ·vector, for a vector in the data's coordinates."""

    def both(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """`of_data`, and the same shift in the data's coordinates."""

    def pooled(self, slopes: Tensor, pool: Tensor) -> Tensor:
        """Σ weight·GᵀΔ⁻¹G, (B, n, n), for slopes G with shape (B, K, J, n)."""


class DiagonalInverse(NamedTuple):
    diagonal: Tensor  # (B, K, M)
    vectors: Tensor | None = None  # P

    def __call__(self, vector: Tensor) -> Tensor:
        return self.diagonal * vector

    def of_data(self, vector: Tensor) -> Tensor:
        return self.diagonal * (vector if self.vectors is None else self.vectors.mT.bmm(vector))

    def both(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        shift = self.of_data(vector)
        return shift, shift if self.vectors is None else self.vectors.bmm(shift)

    def pooled(self, slopes: Tensor, pool: Tensor) -> Tensor:
        flat = slopes.flatten(1, 2)
        return flat.mT.bmm(flat * self.diagonal.bmm(pool).view(len(flat), -1, 1))


class RegionSystem(ABC):
    """A region linearised at one state. The defaults are for one in the data's coordinates, without dual variables."""

    degree: float
    idle_degree: Tensor | float = 0.0
    mass: Tensor
    moment: Tensor
    slope: Tensor
    level: Tensor
    # Set by `linearise`:
    centre: Tensor  # c
    scaling: Tensor  # Q
    mass_scaling: Tensor  # σ

    @abstractmethod
    def gap(self) -> Tensor: ...

    @abstractmethod
    def off_centre(self, barrier: Tensor) -> Tensor: ...

    @abstractmethod
    def residual(self, multiplier: Tensor | None) -> Tensor: ...

    @abstractmethod
    def infeasibility(self, residual: Tensor) -> Tensor: ...

    @abstractmethod
    def linearise(self, transport_diagonal: Tensor) -> BlockInverse: ...

    @abstractmethod
    def offsets(self, residual: Tensor, target: Target | None, affine: Any) -> RegionOffsets: ...

    @abstractmethod
    def step(self, offsets: RegionOffsets, mass: Tensor, shift: Tensor, dual_step: Any) -> Any: ...

    @abstractmethod
    def rates(self, step: Any) -> list[Lengths]: ...

    @abstractmethod
    def add_step(self, step: Any, lengths: Lengths) -> Any: ...

    def shorten(self, step: Any, lengths: Lengths, fraction: Tensor) -> Lengths:
        return lengths

    def to_data(self, vector: Tensor) -> Tensor:
        return vector

    def from_data(self, slope: Tensor) -> Tensor:
        """The transpose of `to_data`."""
        return slope

    def atoms(self) -> Tensor:
        """Each block's point, in the data's coordinates."""
        return self.to_data(self.moment) / self.mass

    def stretch(self) -> Tensor | float:
        """How much `from_data` magnifies a slope in each coordinate, and at least one."""
        return 1.0

    def cost(self) -> Tensor | float:
        return 0.0

    def cost_change(self, step: Any) -> Tensor | float:
        return 0.0

    def cost_row(self) -> list[Tensor]:
        """`cost_change` as a row in its dual variables."""
        return []

    def rows(self, first: int, shift_by_mass: Tensor, shift_by_multiplier: Tensor) -> tuple[Tensor, Tensor]:
        """Each block's mass row and projection row, with Λ's entries filled in after the `first` ones."""
        batch, _, blocks = shift_by_mass.shape
        return shift_by_mass.new_empty(batch, first, blocks), shift_by_mass.new_empty(batch, first, blocks)

    def add_dual_curvature(self, matrix: Tensor, slopes: Tensor, pool: Tensor) -> None:
        return None

    def dual_gradient(self, offsets: RegionOffsets, shift: Tensor) -> list[Tensor]:
        return []

    def apply(self, slopes: Tensor, change: Tensor) -> tuple[Tensor, Any]:
        """Bθ, from Pᵀdg in `slopes`. Also dΛ, unpacked from `change`."""
        return slopes, None


class Region(Protocol):
    """A record of a region's data."""

    @classmethod
    def of(cls, region: Any, pieces: int, matrix_free: bool) -> Self: ...

    @staticmethod
    def least_supply() -> float:
        """A light sample's level grows as its supply shrinks. This is what the region lets that be raised to."""

    @staticmethod
    def trim(region: Any) -> Any:
        """The program's region, without the coordinates that it rules out in every problem."""

    @staticmethod
    def dual_order(region: Any) -> int:
        """The order of its matrix of dual variables, or zero."""

    def start(self, start: Start) -> Any: ...

    def export(self, state: Any) -> Any: ...

    def blend(self, exported: Any, start: Any, share: Tensor, weights: Tensor) -> Any: ...

    def read_dual(self, state: Any) -> Tensor | None:
        """An `Answer`'s `region_price`."""

    def at(self, state: Any, weights: Tensor, pieces: int) -> RegionSystem: ...
