"""From the adversary's plan to the distribution that users see."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import InputError, SolverError
from ..._problem.program import Answer, Plan, Program
from ..._problem.program.maps import evaluate
from ..._problem.units import compute_deviations
from ..._records import select
from ..._solution import Status, WorstCase
from ..arguments.call import Call
from ..building.assembly import Assembly
from ..building.statement import Model
from .reading import read_decision


def _evaluate_atoms(program: Program, variables: Tensor, atoms: Tensor) -> Tensor:
    """The loss at atoms (B, N, A, K), in the program's units."""
    pieces = torch.einsum("bjkv,bv->bjk", program.pieces, pad(variables[:, : program.variables], (1, 0), value=1.0))
    by_term = pieces.unflatten(1, (program.terms, -1)), pad(atoms.unflatten(3, (program.terms, -1)), (1, 0), value=1.0)
    losses, by_sample = torch.einsum("btjk,biatk->biatj", *by_term).amax(4).sum(3), program.objective.by_sample
    return losses if by_sample is None else losses + evaluate(by_sample, variables)[..., None]


def build_worst_case(call: Call, assembly: Assembly, answer: Answer, plan: Plan, model: Model) -> WorstCase:
    program, units, solved = assembly.program, assembly.context.units, answer.status == Status.SOLVED
    weights = program.weights if plan.weights is None else plan.weights
    probabilities = (plan.masses / plan.masses.sum(2, keepdim=True) * weights[..., None]).flatten(1)
    atoms = units.origin[:, None] + units.natural_moves(plan.atoms.flatten(1, 2))
    atoms = snap_to_data(atoms, call)
    if "certain" in call.values:
        own = call.samples.repeat_interleave(plan.masses.shape[2], 1)
        atoms = own.where(call.values["certain"][:, None] > 0, atoms)
    decision, loss = read_decision(assembly, answer), model.loss
    if loss.has_closed_form():
        value = loss.expected(call.values, decision[:, None].expand(-1, atoms.shape[1], -1), atoms, probabilities)
    else:
        value = _evaluate_atoms(assembly.constrained, answer.variables, plan.atoms).flatten(1)
        value = (value * probabilities).sum(1) * units.loss + assembly.offset
        value = value + model.constraints._evaluate_rest(call.values, decision)
    origins = torch.arange(plan.masses.shape[1], device=atoms.device).repeat_interleave(plan.masses.shape[2])
    return WorstCase(
        call.unflatten(atoms.where(solved[:, None, None], torch.nan)),
        call.unflatten(probabilities.where(solved[:, None], torch.nan)),
        call.unflatten(origins.expand_as(probabilities)),
        call.unflatten(value.where(solved, torch.nan)),
    )


def snap_to_data(atoms: Tensor, call: Call) -> Tensor:
    """Put a coordinate that is within rounding of a data value or a support bound exactly there.

    The rank distance jumps at those points, so passing one by a rounding error would leave the set.
    """
    ends = [call.values[name][:, None] for name in ("support_lower", "support_upper") if name in call.values]
    breakpoints, points = torch.cat([call.samples, *ends], 1).mT.sort(2).values.contiguous(), atoms.mT.contiguous()
    rounding = 1e-9 * (compute_deviations(call.samples, call.weights)[..., None] + points.abs())
    nearest = breakpoints.gather(
        2, torch.searchsorted(breakpoints, points - rounding).clamp_max(breakpoints.shape[2] - 1)
    )
    return nearest.where((nearest - points).abs() <= rounding, points).mT


def merge_atoms(call: Call, assembly: Assembly, answer: Answer, plan: Plan) -> Plan:
    program = assembly.program
    if program.samples.shape != call.samples.shape:
        raise InputError("n_point needs a set that moves the samples, which the moment set does not.")
    if not program.transport:  # no budget is shared, so a sample's atoms are equally bad
        heaviest = plan.masses.argmax(2, keepdim=True)
        return Plan(
            plan.atoms.take_along_dim(heaviest[..., None], 2), torch.ones_like(heaviest).to(plan.masses), plan.weights
        )
    means = (plan.atoms * (plan.masses / plan.masses.sum(2, keepdim=True))[..., None]).sum(2, keepdim=True)
    # Merging a sample's atoms at their mean stays inside any convex set. Without a moment bound, rounding does better.
    if program.transport.region.is_separable():
        candidates = torch.cat([program.samples[:, :, None], means, plan.atoms], 2)
        for item in (answer.status == Status.SOLVED).nonzero()[:, 0].tolist():
            one = slice(item, item + 1)
            means[one] = _solve_knapsack(select(program, one), answer.variables[one], candidates[one])
    return Plan(means, torch.ones_like(means[..., 0]))


def _solve_knapsack(program: Program, variables: Tensor, candidates: Tensor) -> Tensor:
    """Pick one candidate for each sample of one problem, for the largest loss within the budgets: a knapsack."""
    from scipy import optimize, sparse

    transport = program.transport
    assert transport
    samples, weights = program.samples[:, :, None], program.weights[..., None]
    moves = candidates - samples
    shares = weights * (torch.linalg.vector_norm(moves, transport.norm, 3) / transport.radius) ** transport.order
    # A move that would overspend the whole budget alone is cut back to it.
    cut = shares.clamp_min(1)
    candidates = samples + moves / cut[..., None] ** (1 / transport.order)
    budgets = [shares / cut, *transport.region.shares(candidates, program.weights)]
    losses = _evaluate_atoms(program, variables, candidates)
    gains = (weights * (losses - losses[..., :1])).flatten().cpu().numpy()
    _, count, options, size = candidates.shape
    result = optimize.milp(
        -gains / max(np.abs(gains).max(), 1e-12),
        constraints=[
            optimize.LinearConstraint(sparse.kron(sparse.eye_array(count), np.ones((1, options)), format="csr"), 1, 1),
            optimize.LinearConstraint(torch.cat(budgets).flatten(1).cpu().numpy(), ub=1 + 1e-7),
        ],
        integrality=np.ones(len(gains), dtype=int),
        options={"mip_rel_gap": 1e-3, "node_limit": 1000},
    )
    if result.x is None:
        raise SolverError(f"No N-point distribution was found: {result.message}")
    picks = torch.as_tensor(result.x.reshape(count, options).argmax(1), device=candidates.device)
    return candidates.gather(2, picks[None, :, None, None].expand(-1, -1, 1, size))
