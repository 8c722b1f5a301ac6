"""Compiling a dual into a `CvxpyLayer`, once for each form, and running it."""

from functools import lru_cache
from typing import Any

import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from ..._problem.program import Answer, Program
from ..guards import refuse_unsupported_backward
from ..settings import Settings
from .custom import CustomRows
from .dual import Dual, Form, parameters
from .interface import CheckedSolver, Request


# Kept outside the modules, so that they stay easy to copy, pickle and save.
@lru_cache(maxsize=16)
def _compile(form: Form) -> tuple[CvxpyLayer, list[str]]:
    dual = Dual(form)
    with torch.inference_mode(False), torch.device("cpu"):
        given, outputs = list(dual.given.values()), list(dual.outputs.values())
        return CvxpyLayer(dual.problem, given, outputs, CheckedSolver(), canon_backend="COO"), list(dual.outputs)


class _FirstOrder(torch.autograd.Function):
    """The identity. cvxpylayers alone would leave its share out of a second derivative without a word."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor.clone() for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        refuse_unsupported_backward(*gradients)
        return gradients


def evaluate(
    program: Program, settings: Settings, custom: CustomRows | None = None, scales: dict[str, Tensor] | None = None
) -> tuple[Answer, dict[str, Tensor]]:
    """`scales` are the parameters that the `custom` rows need."""
    values, device = parameters(program) | (scales or {}), program.cost.device
    layer, names = _compile(Form.of(program, values, custom))
    smoothing = (
        None if program.smoothing is None else torch.stack([program.smoothing, program.row_weight()], 1).tolist()
    )
    request = Request(settings, smoothing, reports=[])
    results = layer(*(value.cpu() for value in values.values()), solver_args={"request": request})
    outputs = {name: result.to(device) for name, result in zip(names, results, strict=True)}
    variables, value = _FirstOrder.apply(outputs["variables"], outputs["value"])
    outputs = {name: output.detach() for name, output in outputs.items()}
    status, gap, iterations = zip(*request.reports, strict=True)
    no_prices = program.cost[:, :0].detach()
    answer = Answer(
        variables,
        value,
        torch.tensor(status, device=device),
        torch.tensor(gap, dtype=torch.float64, device=device),
        torch.tensor(iterations, device=device),
        outputs.get("equality_prices", no_prices),
        outputs.get("inequality_prices", no_prices),
        outputs.get("transport_price"),
        outputs.get("region_price"),
    )
    return answer, outputs
