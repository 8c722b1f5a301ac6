"""Compiling a dual into a `CvxpyLayer`, once for each form, and running it."""

from functools import lru_cache
from itertools import compress
from typing import Any

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor
from torch.nn.functional import pad

from ..._problem.program import Answer, Program
from ..._problem.program.maps import diagonal, join, with_constants
from ..._problem.units import apply_metric, replace_zero
from ..._records import list_leaves, list_tensors, map_leaves
from ..._spectra import eigenpairs
from ..guards import first_order
from ..settings import Settings
from .dual import Dual, Numbers, Outputs
from .interface import CheckedSolver, Request


# Kept outside the modules, so that they stay easy to copy, pickle and save.
@lru_cache(maxsize=16)
def _compile(form: Any) -> tuple[CvxpyLayer, list[bool], Outputs]:
    """The layer, which of the form's tensors it takes, and what it returns."""
    dual = Dual(form)
    given, outputs = list_leaves(dual.given, cp.Parameter), list_leaves(dual.outputs, cp.Variable)
    needed = {each.id for each in dual.problem.parameters()}
    used = [each.id in needed for each in given]
    with torch.inference_mode(False), torch.device("cpu"):
        layer = CvxpyLayer(dual.problem, list(compress(given, used)), outputs, CheckedSolver(), canon_backend="COO")
    return layer, used, dual.outputs


class _FirstOrder(torch.autograd.Function):
    """Joins two results of a graph of its own to the inputs. cvxpylayers alone takes no batch of cotangents, and would
    leave its share out of a second derivative without a word."""

    @staticmethod
    def forward(ctx: Any, graph: tuple[list[Tensor], list[Tensor]], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.graph = graph
        return tuple(each.detach().clone() for each in graph[1])

    @staticmethod
    @first_order
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        leaves, results = ctx.graph
        found = iter(
            torch.autograd.grad(results, [each for each in leaves if each.requires_grad], incoming, retain_graph=True)
        )
        return None, *(next(found) if each.requires_grad else None for each in leaves)


def _write_quadratic_as_cone(program: Program, curvature: Tensor) -> Program:
    """xᵀQx ≤ σ²·t as ‖(1 − t, 2Rx/σ)‖ ≤ 1 + t, with RᵀR = Q. It takes no gradient, as a singular root has none."""
    values, vectors = (curvature, None) if curvature.ndim == 2 else eigenpairs(curvature)
    scale = replace_zero(values.amax(1, keepdim=True)).clamp_min(1)
    roots = 2 * (values.relu() / scale).sqrt()
    image = diagonal(roots) if vectors is None else pad((vectors * roots[:, None]).mT, (1, 0))
    program, square = program._with_block("square", 1)
    sides = (with_constants(side, torch.ones_like(scale)) for side in (square, -square))
    return program._with_cost(square * scale[..., None])._with_cones("square", join([*sides, image], 1).unsqueeze(1))


def _read_radius_dual(dual: Any, numbers: Any, part: Any) -> Any:
    return numbers.ball.read_price(dual, part.reweighting.radius).detach() if part.reweighting else dual


def evaluate(given: Program, settings: Settings) -> tuple[Answer, Numbers, list[list[Tensor]]]:
    """The answer, and what the region's plan needs."""
    quadratic = given.curvature
    program = given if quadratic is None else _write_quadratic_as_cone(given, quadratic.detach())
    numbers, device = Numbers.of(program), program.weights.device
    layer, used, layout = _compile(numbers.form())
    smoothing = (
        None if program.smoothing is None else torch.stack([program.smoothing, program.row_weight()], 1).tolist()
    )
    request = Request(settings, smoothing, bool(program.limits), reports=[])
    inputs = list(compress(list_tensors(numbers), used))
    leaves = [each.detach().requires_grad_(each.requires_grad) for each in inputs]
    if quadratic is not None and quadratic.requires_grad:
        leaves[0].requires_grad_()
    results = [each.to(device) for each in layer(*map(Tensor.cpu, leaves), solver_args={"request": request})]
    supply = iter(results)
    outputs = map_leaves(lambda _: next(supply).detach(), layout, cp.Variable)
    status, gap, iterations = zip(*request.reports, strict=True)
    excess: Tensor | float = 0.0
    if quadratic is not None:  # a change in Q acts as its tangent at the solution does, which is a change of the cost
        found = outputs.variables[:, : quadratic.shape[1]]
        half = apply_metric(found[:, None], quadratic - quadratic.detach())[:, 0]
        inputs[0], excess = (
            inputs[0] + pad(2 * half[:, None], (1, program.variables - found.shape[1])),
            (half * found).sum(1),
        )
    variables, value = _FirstOrder.apply((leaves, results[:2]), *inputs)
    answer = Answer(
        variables[:, : given.variables],
        value - excess,
        torch.tensor(status, device=device),
        torch.tensor(gap, dtype=torch.float64, device=device),
        torch.tensor(iterations, device=device),
        outputs.inequality_duals[:, :0] if outputs.equality_duals is None else outputs.equality_duals,
        outputs.inequality_duals,
        _read_radius_dual(outputs.radius_dual, numbers.objective, program.objective),
        outputs.region_dual,
        limit_duals=tuple(
            duals._replace(radius=_read_radius_dual(duals.radius, *parts))
            for duals, *parts in zip(outputs.limit_duals, numbers.limits, program.limits, strict=True)
        ),
        cone_prices=torch.cat([each.reshape(len(value), -1) for each in outputs.cone_duals], 1)
        if outputs.cone_duals
        else None,
    )
    return answer, numbers, list(map(list, outputs.multipliers))
