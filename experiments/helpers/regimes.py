"""A simulated market whose regime shows, with noise, in a few features."""

import torch
from torch import Tensor

ASSETS, FEATURES = 5, 4

# One row for each regime: calm, rotating and stressed.
_CHANCES = (0.5, 0.3, 0.2)
_SIGNATURES = ((1.5, 0.0, 0.0, 0.0), (0.0, 1.5, 0.0, 0.0), (0.0, 0.0, 1.5, 0.0))
_MEANS = ((0.4, 0.8, 1.2, 1.6, 2.0), (0.4, 1.6, 1.2, 0.2, -0.4), (0.6, 0.0, -0.6, -1.2, -1.8))
_FACTOR_LOADINGS = ((0.5, 0.8, 1.0, 1.2, 1.4), (1.0, -1.5, 1.5, -1.5, 2.0), (-1.0, 2.0, 3.0, 3.5, 4.0))
_OWN_DEVIATIONS = ((1.5, 1.5, 1.8, 2.0, 2.2), (1.5, 1.5, 1.8, 2.0, 2.5), (2.0, 2.0, 2.5, 3.0, 3.5))
_CRASH_CHANCE, _CRASH = 0.04, (0.0, 0.0, 0.0, -6.0, -10.0)


def draw(states: int, returns_each: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Features (states, FEATURES), and returns in percent (states, returns_each, ASSETS) from the same regimes."""

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator)

    regimes = torch.multinomial(torch.tensor(_CHANCES), states, replacement=True, generator=generator)
    features = torch.tensor(_SIGNATURES)[regimes] + 0.5 * normal(states, FEATURES)
    mean, loading, own = (torch.tensor(part)[regimes, None] for part in (_MEANS, _FACTOR_LOADINGS, _OWN_DEVIATIONS))
    crashes = (torch.rand(states, returns_each, 1, generator=generator) < _CRASH_CHANCE).float() - _CRASH_CHANCE
    noise = loading * normal(states, returns_each, 1) + own * normal(states, returns_each, ASSETS)
    return features, mean + noise + crashes * torch.tensor(_CRASH)
