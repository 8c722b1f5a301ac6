"""The trial that the GPU kernel must pass on a device: small problems of each kind, beside the CPU's answers."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._problem.program import Box, MomentBound, Program, Reweighting, Transport, identity
from ..._records import map_tensors
from ..settings import Settings
from .batching import Route, solve_in_batches
from .native.gpu import Kernel, KernelError

BATCH, SAMPLES, SIZE = 3, 8, 3
AGREEMENT = 1e-5


def _build_programs() -> list[Program]:
    """A long-only portfolio with a kinked utility: on the samples, reweighted, in boxes, and under a moment bound."""
    samples = (
        torch.arange(BATCH * SAMPLES * SIZE, dtype=torch.float64, device="cpu").square().sin().view(BATCH, SAMPLES, -1)
    )
    unit, ones = identity(SIZE, samples).repeat(BATCH, 1, 1), torch.ones_like(samples[:, 0, 0])
    rows, pieces = pad(unit, (1, 0)), pad(unit[:, None] * samples.new_tensor([-1, -3])[:, None, None], (1, 0, 1, 0))
    budget, weights = pad(-unit.sum(1, keepdim=True), (1, 0), value=1.0), torch.full_like(samples[..., 0], 1 / SAMPLES)
    resting = Program(0 * rows[:, 0], pieces, budget, rows, samples, weights, smoothing=0.01 * ones)
    regions: list[Box | MomentBound] = [Box(samples - 0.3, samples + 0.3), MomentBound(unit, 1.5 * unit, unit)]
    moving = [resting.replace(transport=Transport(0.3 * ones, 1, 2, region)) for region in regions]
    return [resting, resting.replace(reweighting=Reweighting(0.1 * ones, "kl")), *moving]


def _solve_and_differentiate(program: Program, kernel: Kernel | None) -> Tensor:
    samples = program.samples.clone().requires_grad_()
    answer = solve_in_batches(program.replace(samples=samples), Settings(), Route(None, kernel, BATCH), None)
    if kernel and answer.route != kernel.name:
        raise KernelError("it could not run its trial problems.")
    (gradient,) = torch.autograd.grad(answer.variables[:, 0].sum(), samples)
    return torch.cat([answer.variables, answer.status[:, None], gradient.flatten(1)], 1).detach().cpu()


def check_kernel(kernel: Kernel, device: torch.device) -> None:
    for program in _build_programs():
        found = _solve_and_differentiate(map_tensors(lambda tensor: tensor.to(device), program), kernel)
        if not (error := (found - _solve_and_differentiate(program, None)).abs().max()) <= AGREEMENT:
            raise KernelError(f"on a trial problem its answer is {error:.1e} from the CPU's.")
