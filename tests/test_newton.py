"""One Newton step solves the uneliminated system of docs/internals/solver.md, at a point far from the solution."""

import math

import pytest
import torch
from helpers import normal, portfolio, returns

import drlayers as dr
from drlayers._backends.interior.cones import Lengths, Target
from drlayers._backends.interior.method.newton import NewtonSystem, Problem
from drlayers._backends.settings import Settings
from drlayers._layers.arguments.collecting import build_call
from drlayers._layers.building.assembly import Assembler
from drlayers._records import list_tensors
from drlayers._safeguards.interior import TERMINATION

REGIONS = {
    "none": lambda **metric: dr.Wasserstein(0.02, **metric),
    "box": lambda **metric: dr.Wasserstein(0.02, support=(-0.3, [0.4, math.inf, 0.5]), **metric),
    "moment": lambda **metric: dr.LinearCRSO(0.02, 1.3, **metric),
}


def same(first, second):
    torch.testing.assert_close(first, second.expand_as(first), atol=1e-8, rtol=1e-7)


def equations(problem, iterate):
    """The residuals of (1) and (2). The moment region's are taken out of its basis, which changes with each step."""
    residuals = NewtonSystem(problem, iterate).residuals()
    own, basis = residuals.adversary, getattr(getattr(iterate.adversary, "region", None), "basis", None)
    if basis is not None:
        own = own._replace(slope=torch.linalg.solve(basis.mT, own.slope), region=basis @ own.region @ basis.mT)
    return list_tensors((residuals.decision, own))


def assert_orthant(pair, step, barrier):
    same(pair.primal * step.dual + pair.dual * step.primal + pair.primal * pair.dual, barrier)


def assert_lorentz(pair, step, barrier, rotated=False):
    """dz + W·ds = μ·s⁻¹ − z, where W is the barrier's Hessian at the one point w that has W·s = z."""
    s, z, ds, dz = (part[0].T[..., None] for part in (*pair, *step))
    signs = torch.diag(torch.tensor([1.0] + [-1.0] * (s.shape[1] - 1))).double()
    mirror = torch.tensor([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]]).double() if rotated else signs
    ratio = ((s.mT @ mirror @ s) / (z.mT @ mirror @ z)).sqrt()
    direction = s + ratio * mirror @ z
    point = direction * (ratio / (direction.mT @ mirror @ direction)).sqrt()
    hessian = 2 * mirror @ point @ point.mT @ mirror / ratio**2 - mirror / ratio
    same(hessian @ s, z)
    same(dz + hessian @ ds, barrier * mirror @ s / (s.mT @ mirror @ s) - z)


def assert_semidefinite(state, step, weights, barrier, log_det_weight):
    """The corner, the edge and the summed top left of dZ = μ·S⁻¹ − Z − sym(Z·dS·S⁻¹), about each maximiser."""
    mass, slack, offset, edge = state.mass, state.slack, state.atom - state.maximiser, step.edge
    size = offset.shape[1]
    own_share = state.moment_slack[0].trace() / (log_det_weight * size)
    # Terms of second order in the offset keep the Schur complement symmetric.
    symmetriser = mass * (own_share / slack) / (mass + own_share / slack) ** 2
    along = (offset * (edge + symmetriser * (step.moment_dual @ offset))).sum(1, keepdim=True) + step.slack
    same(step.mass, barrier / slack - mass - mass * along / slack)
    product = (mass * offset * along + own_share * edge) / slack + mass * (step.moment_dual @ offset + edge)
    same(step.shift + offset * step.mass, -mass * offset - product / 2)
    scatter = state.moment_slack + (weights * mass * offset) @ offset.mT
    top = scatter @ step.moment_dual + (weights * offset) @ (mass * edge - symmetriser * step.mass * offset).mT
    same(step.scatter, log_det_weight * barrier * torch.eye(size) - scatter - (top + top.mT) / 2)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("norm", [1, 2, math.inf])
@pytest.mark.parametrize("region", REGIONS)
def test_a_step_solves_the_whole_system(region, norm, order):
    layer = portfolio(REGIONS[region](order=order, norm=norm), dr.Constraints(gross=1.5, upper=0.8))
    call = build_call(layer, returns(6, 3), (2 * normal(6)).exp(), {})
    problem = Problem.of(Assembler(call, *layer.components()).assemble(torch.ones(1).double(), Settings()).program)
    iterate, one = problem.start(), torch.ones(1, 1, 1).double()
    system = NewtonSystem(problem, iterate)
    system.factor()
    first = system.direction(system.residuals(), Target(0.3 * system.gap() / system.degree, 0 * one))
    # A short step of two lengths leaves every residual, and moves the point off the central path.
    lengths = system.adversary.shorten(first.adversary, system.lengths(first, 0.5 * one), 0.5 * one)
    iterate = system.add_step(first, Lengths(0.6 * lengths.primal, 0.3 * lengths.dual))
    system = NewtonSystem(problem, iterate)
    barrier = 0.2 * system.gap() / system.degree
    assert system.off_centre(barrier) > TERMINATION.centrality
    system.factor()
    step = system.direction(system.residuals(), Target(barrier, 0 * one))

    length = 0.01 * one
    before, after = (equations(problem, each) for each in (iterate, system.add_step(step, Lengths(length, length))))
    assert max(residual.abs().max() for residual in before) > 0.01
    for old, new in zip(before, after, strict=True):
        same((old - new) / length, old)

    assert_orthant(iterate.decision.inequalities, step.decision.inequalities, barrier * problem.decision.rows[0].weight)
    if iterate.decision.cones:
        assert_lorentz(iterate.decision.cones, step.decision.cones, barrier)
    state, change = iterate.adversary, step.adversary
    if region == "none":
        assert_orthant(state.blocks, change.blocks, barrier)
        return
    (assert_lorentz if norm == 2 else assert_orthant)(state.norm, change.norm, barrier)
    if order == 2:
        assert_lorentz(state.squared, change.squared, barrier, rotated=True)
    if region == "box":
        assert_orthant(state.region.blocks, change.region.blocks, barrier)
        assert_orthant(state.region.walls, change.region.walls, barrier)
    else:
        assert_semidefinite(state.region, change.region, problem.adversary.blocks.weights, barrier, log_det_weight=0.5)
