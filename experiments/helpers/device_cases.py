"""What `experiment=device` runs. A task gives one row for each problem, so that a part of a batch can be checked."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

import drlayers as dr

SMOOTHING = 0.01

Decide = Callable[..., Tensor]
Task = Callable[[Decide, Tensor], Tensor]


def differentiate(decide: Decide, samples: Tensor) -> Tensor:
    decision = decide(samples := samples.detach().requires_grad_())
    (gradient,) = torch.autograd.grad(decision[:, 0].sum(), samples)
    return torch.cat([decision, gradient.flatten(1)], 1)


def _train(decide: Decide, samples: Tensor) -> Tensor:
    """One step for a small network that sets each problem's radius."""
    slopes = torch.linspace(-1, 1, samples.shape[-1]).to(samples).requires_grad_()
    optimiser, samples = torch.optim.SGD([slopes], 0.1), samples.detach().requires_grad_()
    decision = decide(samples, radius=0.1 * (samples.std(1) @ slopes).sigmoid())
    (samples @ decision[..., None]).square().sum().backward()
    optimiser.step()
    assert samples.grad is not None
    return torch.cat([decision, samples.grad.flatten(1)], 1)


def _wrap(wrapper: Callable[[Decide], Decide]) -> Task:
    return lambda decide, samples: differentiate(wrapper(decide), samples)


def _within(mode: Callable[[Tensor], AbstractContextManager[Any]], task: Task) -> Task:
    def run(decide: Decide, samples: Tensor) -> Tensor:
        with mode(samples):
            return task(decide, samples)

    return run


def _on_another_stream(decide: Decide, samples: Tensor) -> Tensor:
    if not samples.is_cuda:
        return differentiate(decide, samples)
    torch.cuda.synchronize(samples.device)
    with torch.cuda.stream(torch.cuda.Stream(samples.device)):
        return differentiate(decide, samples).cpu()


def _portfolio(ambiguity: Callable[[], Any]) -> Callable[[int, Any], Any]:
    return lambda _, native: dr.RobustPortfolio(ambiguity(), dr.MeanCVaR(), smoothing=SMOOTHING, native=native)


def _build_written(assets: int, native: Any) -> Any:
    import cvxpy as cp

    from drlayers.cvxpy import RobustLayer, Uncertain, cvar

    returns, weights = Uncertain(assets), cp.Variable(assets, nonneg=True)
    goal = cvar(-returns @ weights, 0.2) + 0.01 * cp.norm1(weights - 1 / assets)
    problem = cp.Problem(cp.Minimize(goal), [cp.sum(weights) == 1])
    return RobustLayer(problem, dr.LinearCRSO(0.05, 1.2), smoothing=SMOOTHING, native=native)


class Case(NamedTuple):
    build: Callable[[int, Any], Any]  # a layer, from the number of assets and the option `native`
    task: Task = differentiate


_LINEAR, _BALL = _portfolio(lambda: dr.LinearCRSO(0.05, 1.2)), _portfolio(lambda: dr.Wasserstein(0.02))
LAYERS = {
    "LinearCRSO": Case(_LINEAR),
    "RankCRSO": Case(_portfolio(lambda: dr.RankCRSO(0.02, 0.1))),
    "RankCRSO, footrule": Case(_portfolio(lambda: dr.RankCRSO(0.02, 0.01, 1, 1, 1, 1, (-1, math.inf)))),
    "Wasserstein": Case(_BALL),
    "Moment": Case(_portfolio(lambda: dr.Moment(1.2, 0.05))),
    "Divergence": Case(_portfolio(lambda: dr.Divergence(0.1))),
    "Empirical": Case(_portfolio(dr.Empirical)),
    "RobustLayer": Case(_build_written, _wrap(lambda layer: lambda samples: layer(samples)[0])),
    "training step": Case(_LINEAR, _train),
}
_COMPOSED: dict[str, Task] = {
    "checkpoint": _wrap(lambda decide: lambda samples: checkpoint(decide, samples, use_reentrant=False)),
    "compile": _wrap(lambda decide: torch.compile(decide, backend="aot_eager")),  # which needs no compiler
    "vmap of grad": lambda decide, samples: torch.func.vmap(torch.func.grad(lambda each: decide(each)[0]))(samples),
    "jvp": lambda decide, samples: torch.func.jvp(decide, (samples,), (samples.square(),))[1],
    "autocast": _within(lambda samples: torch.autocast(samples.device.type), differentiate),
    "inference_mode": _within(lambda _: torch.inference_mode(), lambda decide, samples: decide(samples)),
    "in place": _wrap(lambda decide: lambda samples: decide(samples).clamp_(max=0.5)),
    "another stream": _on_another_stream,
}
COMPOSITIONS = {name: Case(_BALL, task) for name, task in _COMPOSED.items()}
