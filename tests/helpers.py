import math

import numpy as np
import torch

import drlayers as dr

SETS = {
    "linear": lambda: dr.LinearCRSO(0.02, 1.3),
    "linear l1": lambda: dr.LinearCRSO(0.04, 1.3, norm=1),
    "linear max": lambda: dr.LinearCRSO(0.01, 1.3, norm=math.inf),
    "linear order 2": lambda: dr.LinearCRSO(0.03, 1.1, order=2),
    "rank": lambda: dr.RankCRSO(0.03, 0.13),
    "rank order 1": lambda: dr.RankCRSO(0.02, 0.13, order=1, support=(-0.3, 0.4)),
    "rank l1": lambda: dr.RankCRSO(0.05, 0.13, norm=1),
    "footrule": lambda: dr.RankCRSO(0.05, 0.02, 1, 1, 1, 1, (-0.3, math.inf)),
    "squared ranks": lambda: dr.RankCRSO(0.04, 0.03, 2, 2, 2, 2),
    "wasserstein": lambda: dr.Wasserstein(0.01),
    "wasserstein order 2 max": lambda: dr.Wasserstein(0.01, order=2, norm=math.inf),
    "wasserstein support": lambda: dr.Wasserstein(0.05, order=2, support=(-0.2, math.inf)),
    "moment": lambda: dr.Moment(1.3, 0.05),
    "empirical": dr.Empirical,
    "divergence": lambda: dr.Divergence(0.1),
    "total variation": lambda: dr.Divergence(0.07, "tv"),
}
MENUS = ("footrule", "squared ranks")
FAMILIES = ["linear", "rank", "wasserstein", "moment", "empirical", "divergence"]


def double(value):
    return torch.as_tensor(value, dtype=torch.float64)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def returns(*shape, seed=0):
    """Correlated returns, 12 samples of 4 assets by default."""
    shape = shape or (12, 4)
    return 0.02 + 0.04 * normal(*shape, seed=seed) + 0.02 * normal(*shape[:-1], 1, seed=seed + 1000)


def portfolio(ambiguity, constraints=None, **options):
    ambiguity = SETS[ambiguity]() if isinstance(ambiguity, str) else ambiguity
    return dr.RobustPortfolio(ambiguity, dr.MeanCVaR(c=3, alpha=0.3), constraints, **options)


def mean_cvar(losses, probabilities, c=3, alpha=0.3):
    """By Rockafellar and Uryasev's formula, whose minimum is at one of the losses."""
    excess = np.maximum(losses[None] - losses[:, None], 0) @ probabilities
    return losses @ probabilities + c * (losses + excess / alpha).min()


def cvxpy_mean_cvar(samples, weights, c=3, alpha=0.3):
    import cvxpy as cp  # here, as it takes seconds that the processes which tests start can spare

    losses, threshold = -samples @ weights, cp.Variable()
    return cp.mean(losses) + c * (threshold + cp.mean(cp.pos(losses - threshold)) / alpha)


def compare_with_differences(function, inputs, step=1e-5, tolerance=2e-3, reference=None, least=0.0):
    """Check the gradient of each output of `function(**inputs)` in each input, along a random direction.

    The differences are of `reference`, where the function's own values are too noisy to take them from. Each must be
    at least `least` in size, so that a gradient of zero cannot pass.
    """
    inputs = {name: double(value).clone().requires_grad_() for name, value in inputs.items()}
    outputs = function(**inputs)
    for seed, (name, value) in enumerate(inputs.items()):
        direction = normal(*value.shape, seed=seed) * value.detach().abs().mean()
        direction = direction + direction.mT if name == "sigma0" else direction
        with torch.no_grad():
            above, below = (
                (reference or function)(**inputs | {name: value + sign * step * direction}) for sign in (1, -1)
            )
        for index, output in enumerate(outputs):
            (gradient,) = torch.autograd.grad(output, value, retain_graph=True, materialize_grads=True)
            found, wanted = float((gradient * direction).sum()), float(above[index] - below[index]) / (2 * step)
            assert abs(wanted) >= least, (name, index, wanted)
            assert abs(found - wanted) <= tolerance * (abs(wanted) + 1e-2), (name, index, found, wanted)


def probed(layer):
    """The layer as a function to a mix of its decision's entries, and its value."""

    def function(samples, **arguments):
        solution = layer.solve(samples, **arguments)
        return solution.decision @ torch.linspace(-1, 1, solution.decision.shape[-1]).double().exp(), solution.value

    return function
