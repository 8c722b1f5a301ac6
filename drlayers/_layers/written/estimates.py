"""What is read off a problem's value at a fixed decision: its scale, and the worst case of a smooth loss."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._backends.guards import own_autograd
from ..._backends.settings import Settings
from ..._errors import InputError
from ..._modelling.language import quote
from ..._problem.ambiguity.empirical import Empirical
from ..._problem.ambiguity.wasserstein import Wasserstein
from ..._problem.component import Values
from ..._problem.program import DUAL_NORMS
from ..._problem.units import replace_zero
from ..._solution import Solution, WorstCase
from ..arguments.call import Call
from ..arguments.collecting import build_call
from ..arguments.estimation import apply_estimator
from ..arguments.options import read_settings
from ..base import Layer
from ..pipeline import evaluate_lowered
from ..solving.outcome import solve_call
from .problem import Compiler
from .setting import Inputs

MOST_ROWS = 200  # that a scale is estimated from


def find_scales(compiler: Compiler, call: Call) -> list[Tensor]:
    """How far the objective and each uncertain inequality vary with the outcome, at the sample average's decision.

    The objective's is at least what such a change in an inequality would cost it, as it may be certain itself.
    """
    step = math.ceil(call.samples.shape[1] / MOST_ROWS)
    samples = call.samples[:, ::step].nan_to_num(0.0)
    batch, count, size = samples.shape
    few = call._replace(samples=samples, weights=torch.full_like(samples[..., 0], 1 / count))
    found = solve_call(*compiler.translate(Empirical(), few), Settings(smoothing=1e-3, on_failure="mask"))
    values: Values = {name: each.repeat_interleave(count, 0) for name, each in call.values.items()}
    rows = found.decision.repeat_interleave(count, 0), samples.reshape(-1, 1, size), samples.new_ones(batch * count, 1)
    parts = compiler, *(excess for excess, _ in compiler.excesses.values())
    objective, *limits = (each.score(values, *rows).view(batch, count).std(1).nan_to_num(0.0) for each in parts)
    for place, scale in zip(compiler.excesses, limits, strict=True):
        objective = objective.maximum(scale * dict(found.multipliers)[f"constraint_{place}"].reshape(batch, -1).amax(1))
    return list(map(replace_zero, (objective, *limits)))


def follow_slopes(
    layer: Layer, compiler: Compiler, samples: Any, sample_weights: Any, given: Any, arguments: dict[str, Any]
) -> WorstCase:
    """The worst value's gradient in a sample is the loss's slope where that sample ends up, times its weight."""
    ball, objective = layer.ambiguity, compiler.statement.objective
    if not isinstance(ball, Wasserstein) or ball.order == 1:
        raise InputError(
            f"worst_case cannot be found for {quote(objective)}, which has too many pieces or is smooth. At order 1 "
            "its worst case is only approached, by ever less mass that moves ever farther."
        )
    if compiler.unlisted:
        raise InputError(
            f"worst_case of a smooth loss needs {quote(compiler.unlisted[0])} among the layer's variables."
        )
    decision = given.decision if isinstance(given, Solution) else given
    with torch.no_grad():
        call = apply_estimator(
            build_call(layer, samples, sample_weights, arguments, decision=decision), layer.estimator, ball
        )
        stretch = Inputs(ball, call, 0.0).stretch
    stretch, alone = stretch if stretch.ndim == 3 else stretch.diag_embed(), compiler.restate(objective)
    with own_autograd():
        points = call.samples.clone().requires_grad_()
        values = {name: each.clone() for name, each in call.values.items()}
        if ball.relative:  # the radius must not follow the samples
            values["radius"] = values["radius"] * _hold_spread(ball, call, points)
        live = call._replace(samples=points, weights=call.weights.clone(), values=values)
        (slopes,) = torch.autograd.grad(
            evaluate_lowered(*alone.translate(ball, live), read_settings(layer)).sum(), points
        )
    slopes = (slopes / replace_zero(call.weights)[..., None]) @ stretch
    lengths = torch.linalg.vector_norm(slopes, DUAL_NORMS[ball.norm], 2, keepdim=True)
    steps = slopes / replace_zero(lengths) if ball.norm == 2 else slopes.sign()
    if ball.norm == 1:
        steps = steps * torch.zeros_like(steps).scatter(2, slopes.abs().argmax(2, keepdim=True), 1.0)
    if ball.order == 2:
        steps = steps * lengths / replace_zero(call.weights[:, None] @ lengths.square()).sqrt()
    atoms = call.samples + steps @ stretch.mT
    value = alone.score(call.values, call.values["decision"], atoms, call.weights)
    origins = torch.arange(atoms.shape[1], device=atoms.device).expand_as(call.weights)
    found = WorstCase(*map(call.unflatten, (atoms, call.weights, origins, value)))
    if not isinstance(given, Solution):
        return found
    solved = given.converged
    return WorstCase(
        found.atoms.where(solved[..., None, None], torch.nan),
        found.probabilities.where(solved[..., None], torch.nan),
        found.origins,
        found.value.where(solved, torch.nan),
    )


def _hold_spread(ball: Wasserstein, call: Call, points: Tensor) -> Tensor:
    spread = Inputs(ball, call._replace(samples=points, weights=call.weights.clone()), 0.0).context.units.spread
    return spread.detach() / spread
