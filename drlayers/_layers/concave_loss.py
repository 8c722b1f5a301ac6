"""The worst case of a concave quadratic loss, as in the paper's Example 7."""

from __future__ import annotations

import torch
from torch import Tensor

from .._backends.guards import hide_from_compiler
from .._backends.settings import Settings
from .._errors import InputError
from .._problem.ambiguity.base import AmbiguitySet, TransportSet
from .._problem.constraints import Constraints
from .._problem.domains import Covariance
from .._problem.labels import Argument
from .._problem.losses import MeanCVaR
from .._problem.program import identity
from .._records import map_tensors, select
from .._solution import WorstCase
from .._spectra import eigenpairs
from .._types import Numeric
from .arguments.call import Call, check_window
from .arguments.collecting import collect_arguments, list_parts
from .building.assembly import Assembler
from .results.worst_case import snap_to_data


@hide_from_compiler
@torch.no_grad()
def quadratic_worst_case(
    ambiguity: AmbiguitySet, samples: Numeric, matrix: Numeric, sample_weights: Numeric | None = None
) -> WorstCase:
    """Find the distribution in a set that maximises the concave loss E[−ξᵀ·matrix·ξ], as in the paper's Example 7.

    Args:
        ambiguity: `LinearCRSO`, `Wasserstein`, or `RankCRSO` with `rank_order=inf`.
        samples: shape (..., N, K).
        matrix: positive semidefinite, shape (..., K, K).
        sample_weights: the samples' relative probabilities, shape (..., N). By default they are equal.

    Returns:
        A `WorstCase` with one point for each sample.

    Raises:
        InputError: if the set is of another kind, or an argument has a wrong shape or value.
        SolverError: if the set is empty, or the solve fails.

    Examples:
        >>> import drlayers as dr
        >>> worst = quadratic_worst_case(dr.Wasserstein(0.5, order=2), [[2.0]], [[1.0]])
        >>> round(worst.value.item(), 4)  # the sample moves to 1.5
        -2.25
    """
    from .._backends.conic.concave import find_nearest_points

    if not isinstance(ambiguity, TransportSet) or ambiguity.needs_cvxpylayers() or ambiguity._count_boxes(1) > 1:
        raise InputError("A quadratic loss needs LinearCRSO, Wasserstein, or RankCRSO with rank_order=inf.")
    # Only the set's part of the program is used, so any loss will do for building it.
    loss = MeanCVaR()
    check_window("samples", (given := Argument.of("samples", samples)).tensor)
    values, domains = collect_arguments(list_parts(ambiguity, loss), {}, given)
    values |= {"matrix": Argument.of("matrix", matrix)}
    call = Call.of("samples", given, sample_weights, values, domains | {"matrix": Covariance()})
    assembler = Assembler(call, ambiguity, loss, Constraints(), wants_atoms=True)
    program, context, *_ = assembler.assemble(assembler.hints.guess(), Settings())
    program, units, matrices = map_tensors(Tensor.cpu, program), context.units, call.values["matrix"]
    back = units.natural_moves(identity(matrices.shape[1], matrices).expand_as(matrices))
    eigenvalues, vectors = eigenpairs(back @ matrices @ back.mT)
    roots = vectors * (eigenvalues.relu() / eigenvalues[:, -1:].clamp_min(1e-300)).sqrt()[:, None]
    origins, atoms = units.moves(units.origin[:, None])[:, 0], torch.empty_like(call.samples)
    for item in range(len(atoms)):
        one = select(program, slice(item, item + 1))
        points = find_nearest_points(one, roots[item].cpu().numpy(), origins[item].cpu().numpy(), call.place(item))
        atoms[item] = torch.as_tensor(points).to(atoms.device)
    atoms = snap_to_data(units.origin[:, None] + atoms @ back, call)
    value = -((atoms @ matrices * atoms).sum(2) * call.weights).sum(1)
    own = torch.arange(atoms.shape[1], device=atoms.device).expand_as(call.weights)
    return WorstCase(*map(call.unflatten, (atoms, call.weights, own, value)))
