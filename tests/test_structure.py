"""Large and sparse problems, cones on the decision, and the plain view of a `Program`."""

import ast
import copy
import gc
import graphlib
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from drlayers._experiments.helpers.benchmarking import large_models
from drlayers._experiments.helpers.stressing import additions, cases, checks

import drlayers as dr
from drlayers._backends.interior.method import arrow, implicit
from drlayers._backends.interior.method.cholesky import CholeskySolver
from drlayers._problem.program import maps
from drlayers.extend import AmbiguitySet, Answer, Program


def normal(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


RETURNS = 0.01 + 0.05 * normal(0, 40, 4)


@pytest.mark.parametrize(
    ("build", "size", "taken"),
    [
        (large_models.build_battery, 24, "torch"),
        (large_models.build_battery, 200, "cvxpylayers"),
        (large_models.build_dispatch, 26, "cvxpylayers"),
        (large_models.build_capped_portfolio, 1000, "torch"),
        (large_models.build_newsvendor, 150, "torch"),
    ],
)
def test_the_faster_back_end_gives_the_value_of_a_dual_by_hand(build, size, taken):
    model = build(size, 1)
    solution, wanted = model.layer.solve(model.samples), model.write_dual().solve(cp.CLARABEL, canon_backend="SCIPY")
    assert solution.backend == taken
    assert (solution.route is None) == (taken == "cvxpylayers")
    assert solution.value.item() == pytest.approx(wanted, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_a_sparse_problem_s_gradients_reach_the_zeros_of_its_matrix(smoothing):
    model = large_models.build_battery(140, 0)
    layer, prices = model.layer, torch.tensor(model.samples)
    layer.backend, layer.smoothing, layer.ambiguity.radius = "cvxpylayers", smoothing, 100.0
    matrix, reading = layer.constraints.A_eq, normal(1, 420)
    moves = normal(2, *prices.shape), 0.01 * normal(3, *matrix.shape) * (matrix == 0) * (normal(4, *matrix.shape) > 2.5)

    def score(step):
        return layer(prices + step[0] * moves[0], A_eq=matrix + step[1] * moves[1]) @ reading

    step = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    differences = torch.stack([(score(each) - score(-each)) / 2e-2 for each in 1e-2 * torch.eye(2).double()])
    assert differences.abs().min() > 1e-3
    torch.testing.assert_close(torch.autograd.grad(score(step), step)[0], differences, rtol=1e-2, atol=0)


@pytest.mark.parametrize("index", range(16))
def test_sparse_maps_give_what_dense_ones_do(index, monkeypatch):
    batch = additions.extend(cases.draw(5, index, 3, []), 5, index)._replace(smoothing=1e-3)
    options = {"backend": "cvxpylayers" if batch.ambiguity in ("Empirical", "Moment") else "torch", "native": False}
    monkeypatch.setattr("drlayers._layers.solving.fast_path.SMALL_SAMPLES", 0)
    dense = checks.Line(batch, "cpu", options)
    monkeypatch.setattr(maps, "LEAST_SPARSE_WIDTH", 2)
    monkeypatch.setattr(maps, "MOST_SPARSE_SHARE", 1)
    sparse = checks.Line(batch, "cpu", options)
    assert dense.values.isfinite().any()
    torch.testing.assert_close(sparse.values, dense.values, rtol=1e-6, atol=1e-6, equal_nan=True)
    torch.testing.assert_close(sparse.slopes, dense.slopes, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("hours", [266, 720])
def test_a_large_quadratic_cost_stays_sparse(hours):
    model = large_models.build_battery(hours, 0)
    solution, dual = model.layer.solve(model.samples, quadratic=0.1), model.write_dual()
    goal = dual.objective.expr + 0.1 * sum(map(cp.sum_squares, dual.variables()))
    assert solution.backend == "cvxpylayers"
    assert solution.value.item() == pytest.approx(cp.Problem(cp.Minimize(goal), dual.constraints).solve(cp.CLARABEL))


def test_a_conflict_among_many_sparse_rows_is_named():
    model = large_models.build_battery(150, 0)
    with pytest.raises(dr.InfeasibleError, match="A_eq, lower and upper"):
        model.layer(model.samples, b_eq=np.full(150, 0.9), lower=np.repeat([0.0, 0.1, 0.0], 150))


@pytest.mark.parametrize("size", [100, 400])
def test_iterations_hardly_grow_with_the_variables(size):
    costs, box = normal(0, 1, size) + normal(1, 30, size), dr.Constraints(lower=0, upper=1)
    layer = dr.RobustDecision(dr.Empirical(), dr.PiecewiseAffine(torch.eye(size)[None]), box, backend="torch")
    solution = layer.solve(costs)
    torch.testing.assert_close(solution.value, costs.mean(0).clamp_max(0).sum())
    assert solution.iterations <= 20


@pytest.mark.parametrize("samples", [400, 20_000])
def test_iterations_hardly_grow_with_the_samples(samples):
    model = large_models.build_capped_portfolio(samples, 2)
    solution, limit = model.layer.solve(model.samples), model.layer.constraints.risk
    assert solution.iterations <= 60
    risk = dr.RobustPortfolio(model.layer.ambiguity, limit.loss).robust_loss(solution.decision, model.samples)
    assert risk <= limit.bound * (1 + 1e-6)


def test_an_iteration_s_matrices_do_not_wait_for_the_collector():
    layer = dr.RobustPortfolio(dr.Wasserstein(0.01), dr.MeanCVaR(), native=False)
    layer(RETURNS)
    while gc.collect():  # what an earlier test's compiler left behind takes several rounds
        pass
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        layer(RETURNS)
        gc.collect()
        assert not [each for each in gc.garbage if isinstance(each, torch.Tensor)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


@pytest.mark.parametrize(
    ("asked", "message"),
    [("torch", r'601 variables.*memory_budget allows 0.001 GB.*backend="auto"'), ("auto", "nonzeros.*memory_budget")],
)
def test_a_refusal_names_the_size_and_the_limit(asked, message):
    model = large_models.build_battery(200, 0)
    model.layer.backend, model.layer.memory_budget = asked, 1e6
    with pytest.raises(dr.TooLargeError, match=message):
        model.layer(model.samples)


def test_a_newsvendor_s_nominal_loss_keeps_little():
    layer, demand, kept = dr.RobustDecision(dr.Empirical(), dr.Newsvendor(1.0, 3.0)), normal(0, 16, 1, 500), []
    with torch.autograd.graph.saved_tensors_hooks(lambda each: kept.append(each.nbytes) or each, lambda each: each):
        loss = layer.nominal_loss(torch.ones(16, 500, requires_grad=True), demand)
    torch.testing.assert_close(loss.double(), (1 - demand).maximum(3 * (demand - 1)).sum((1, 2)), rtol=1e-6, atol=0)
    assert sum(kept) < 1e7


RULES = {
    "norm": lambda x, size: [cp.norm(x) <= 0.52 * size],
    "square": lambda x, size: [cp.quad_form(x, np.diag([1.0, 2, 1, 1])) <= 0.3 * size**2],
    "cone": lambda x, size: [cp.SOC(cp.Constant(0.52 * size), x)],
    "rows": lambda x, size: [x[0] == 0.3 * size, cp.abs(x[1:] - 0.23 * size) <= 0.02 * size],
}


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e6])
@pytest.mark.parametrize("kind", RULES)
def test_cvxpy_constraints_and_their_multipliers_in_any_units(kind, size, backend):
    x = cp.Variable(4, nonneg=True)
    goal, rules = cp.Minimize(0.001 * cp.norm(x) - RETURNS.numpy().mean(0) @ x), RULES[kind](x, 1.0)
    value = cp.Problem(goal, [*rules, cp.sum(x) == 1]).solve(cp.SCS, eps=1e-10)
    limits = dr.Constraints(budget=size, custom=lambda x: RULES[kind](x, size))
    solution = dr.RobustPortfolio(dr.Wasserstein(0.001), dr.MeanCVaR(c=0), limits, backend=backend).solve(RETURNS)
    assert solution.value.item() / size == pytest.approx(value, abs=1e-7)
    for place, rule in enumerate(rules):
        wanted = rule.dual_value[0] if kind == "cone" else rule.dual_value
        found = solution.multipliers[f"custom_{place}"] * (size if kind == "square" else 1)
        assert np.abs(wanted).max() > 1e-3
        np.testing.assert_allclose(found.flatten(), np.ravel(wanted), atol=2e-5)


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_the_presolve_knows_cones(smoothing):
    def solve(radius, **limits):
        constraints = dr.Constraints(custom=lambda x: [cp.norm(x) <= radius], **limits)
        return dr.RobustPortfolio(dr.Wasserstein(0.001), dr.MeanCVaR(), constraints, smoothing=smoothing)(RETURNS)

    with pytest.raises(dr.InfeasibleError, match=r"meets budget[^,]* and custom together"):
        solve(0.4, upper=0.9)
    with pytest.warns(UserWarning, match="Only one decision"):
        torch.testing.assert_close(solve(0.5), torch.full((4,), 0.25).double(), atol=1e-4, rtol=0)


def test_gradients_through_a_cone_on_the_decision():
    limits = dr.Constraints(custom=lambda x: [cp.norm(x) <= 0.55])
    layer = dr.RobustPortfolio(dr.LinearCRSO(0.001, 1.2), dr.MeanCVaR(c=0.01), limits, smoothing=0.01, backend="torch")
    assert torch.autograd.gradcheck(layer, RETURNS[:8].clone().requires_grad_(), eps=1e-5, atol=1e-4, fast_mode=True)


def measure_tied_gradient_error(products, **options):
    """Of a newsvendor with equal costs under one capacity, against a central difference."""
    demand = 10 * 1e4 ** torch.linspace(0, 1, products).double() * (0.3 * normal(1, 50, products)).exp()
    capacity = dr.Constraints(lower=0, A_ub=torch.ones(1, products), b_ub=0.97 * demand.mean(0).sum())
    layer = dr.RobustDecision(dr.Empirical(), dr.Newsvendor(1.0, 3.0), capacity, smoothing=1e-3, **options)
    move, reading = normal(5, products) * demand.std(0), normal(6, products) / demand.std(0)
    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(layer(demand + step * move) @ reading, step)
    return abs(slope / ((layer(demand + 1e-4 * move) - layer(demand - 1e-4 * move)) @ reading / 2e-4) - 1)


def test_a_tie_under_a_capacity(backend):
    assert measure_tied_gradient_error(8, backend=backend) < 1e-3


def test_a_tie_of_many_products_under_a_capacity():
    assert measure_tied_gradient_error(100) < 1e-3


def test_a_stiff_border_s_product_with_the_step_is_accurate():
    """Along a tie the matrix is tiny, and the row's multiplier is that product times its stiffness."""
    matrix, row, rhs = 1e-4 * torch.eye(3).double()[None], torch.full((1, 1, 3), 1e3).double(), normal(0, 1, 3, 1)
    solver = CholeskySolver(matrix, 0 * matrix, 0 * row, row)
    step = solver.solve(rhs, torch.zeros(1, 1, 1).double())[0]
    torch.testing.assert_close(row @ step, row @ rhs / (1e-4 + 3e6), rtol=1e-4, atol=0)


@pytest.mark.parametrize("smoothing", [0, 1e-3])
@pytest.mark.parametrize("row", [{"budget": 700.0}, {"A_ub": torch.ones(1, 80), "b_ub": 700.0}])
@pytest.mark.parametrize("ambiguity", [dr.Empirical(), dr.Wasserstein(1.0, norm=1), dr.Wasserstein(2.0, order=2)])
def test_an_arrow_gives_what_the_dense_matrix_does(ambiguity, row, smoothing, monkeypatch):
    loss, limits = dr.Newsvendor(1.0, 3 + normal(0, 80).abs()), dr.Constraints(lower=0, **row)
    layer, roots, factor = (
        dr.RobustDecision(ambiguity, loss, limits, "torch", smoothing, native=False),
        [],
        arrow.ArrowRoot,
    )
    monkeypatch.setattr(factor, "solve", lambda self, rhs, solve=factor.solve: roots.append(self) or solve(self, rhs))

    def solve():
        roots.clear()
        solution = layer.solve(demand := (10 + 2 * normal(1, 12, 80)).requires_grad_())
        return solution.value, solution.decision, *torch.autograd.grad(solution.decision @ normal(2, 80), demand)

    found = solve()
    assert roots
    monkeypatch.setattr(arrow, "MOST_DENSE_ROWS", 0)
    torch.testing.assert_close(found, solve(), rtol=1e-5, atol=1e-5)
    assert not roots


@pytest.mark.parametrize("smoothing", [0, 0.01])
@pytest.mark.parametrize("native", [True, False])
def test_an_infeasible_limit_ends_early_and_leaves_the_others_alone(smoothing, native):
    returns, ball = (0.002 + 0.02 * normal(0, 40, 10)).requires_grad_(), dr.Wasserstein(0.005)
    least = dr.RobustPortfolio(ball, dr.CVaR(0.1)).solve(returns).value.item()
    cap = dr.Constraints(risk=dr.RiskLimit(dr.CVaR(0.1), least))
    layer = dr.RobustPortfolio(ball, dr.MeanCVaR(c=0), cap, "torch", smoothing, "mask", native=native)
    bounds = least * torch.tensor([1.3, 1.0001, 0.999, 0.5, -3]).double()
    solution = layer.solve(returns, risk_bound=bounds)
    assert solution.status.tolist() == [dr.Status.SOLVED] * 2 + [dr.Status.INFEASIBLE] * 3
    assert solution.iterations[2:].max() <= 2 * solution.iterations[0]
    assert not solution.decision[2:].any()
    scores = solution.decision.square().sum(), layer(returns, risk_bound=bounds[:2]).square().sum()
    torch.testing.assert_close(*(torch.autograd.grad(score, returns) for score in scores))


def measure_error_under_a_slack_radius():
    """Of the derivative of a battery's plan, under a box of prices."""
    eye = torch.eye(24).double()
    level = torch.ones_like(eye).tril() @ torch.cat([0.9 * eye, -eye], 1)
    rows = {"A_ub": torch.cat([level, -level]), "b_ub": 0.5, "quadratic": 0.1 * level.T @ level + 0.05 * torch.eye(48)}
    limits = dr.Constraints(lower=0, upper=[0.5] * 24 + [0.2] * 24, **rows)
    bill = dr.PiecewiseAffine(torch.cat([eye, -eye], 1)[None])
    layer = dr.RobustDecision(dr.Wasserstein(100.0, support=(-99, 99)), bill, limits, tolerance=1e-9)

    def score(step):
        prices = 30 + 8 * normal(0, 16, 1, 24) + step[:, None, None] * normal(1, 16, 1, 24)
        return layer(prices, support_lower=prices[:, 0] - 4, support_upper=prices[:, 0] + 4) @ normal(2, 48)

    step = torch.zeros(16, dtype=torch.float64, requires_grad=True)
    left, middle, right = (score(step + each) for each in (-1e-3, 0, 1e-3))
    true, smooth = (right - left) / 2e-3, (right + left - 2 * middle).abs() < 1e-5
    return (torch.autograd.grad(middle.sum(), step)[0] - true)[smooth].norm() / true[smooth].norm()


def test_a_slack_radius_s_gradient_is_right_or_not_silent(monkeypatch):
    with warnings.catch_warnings(action="error"):
        assert measure_error_under_a_slack_radius() < 1e-4
    monkeypatch.setitem(vars(implicit.DIFFERENTIATION), "careful_steps", 2)
    with pytest.warns(UserWarning, match="gradient may be far off"):
        assert measure_error_under_a_slack_radius() > 1e-3


def test_the_cone_back_end_warns_of_a_gradient_at_an_exact_tie():
    twins = RETURNS[:, [0, 0]].clone().requires_grad_()
    weights = dr.RobustPortfolio(dr.Empirical(), dr.MeanCVaR(c=0), backend="cvxpylayers")(twins)
    with pytest.warns(UserWarning, match="gradient may be far off"):
        weights[0].backward()


WRITINGS = {
    "replace": lambda program, rows: program.replace(cones=rows, inequalities=program.inequalities),
    "with_cones": Program.with_cones,
    "rebuild": lambda program, rows: Program(**program._asdict() | {"cones": rows}),
    "unpack": lambda program, rows: Program(*program[:6], rows, *list(program)[7:]),
    "make": lambda program, rows: Program._make(
        rows if name == "cones" else program[place] for place, name in enumerate(program._fields)
    ),
    "copy": lambda program, rows: copy.copy(program)._replace(cones=rows),
}


@pytest.mark.parametrize("writing", WRITINGS)
def test_a_set_s_own_cones_join_the_others(writing, backend):
    class Capped(dr.Wasserstein):
        def attach(self, program, context):
            rows = torch.zeros(1, 1, 5, 1 + program.variables, dtype=torch.float64)
            rows[0, 0, 0, 0], rows[0, 0, 1:, 1:5] = 0.51, context.units.variables[0, :4].diag()
            return super().attach(WRITINGS[writing](program, rows), context)

    def solve(kind, radius):
        limits = dr.Constraints(upper=0.32, custom=lambda x: [cp.norm(x[:2] - 0.2) <= 0.08, cp.norm(x) <= radius])
        return dr.RobustPortfolio(kind(1e-4), dr.MeanCVaR(c=0), limits, backend=backend).solve(RETURNS)

    found, wanted = solve(Capped, 2.0), solve(dr.Wasserstein, 0.51)
    assert wanted.multipliers.pop("custom_1") - found.multipliers.pop("custom_1") > 1e-3
    torch.testing.assert_close(found.decision, wanted.decision, atol=1e-4, rtol=0)
    torch.testing.assert_close(found.multipliers, wanted.multipliers, atol=1e-4, rtol=0)


def test_a_set_of_rows_has_no_worst_case_to_read():
    class Penalised(AmbiguitySet):
        def attach(self, program, context):
            program, largest = program.with_variables(1)
            rows = largest - torch.eye(1 + program.variables).double()[None, 1:5]
            return program.with_inequalities(rows).replace(cost=program.cost + 100 * largest[:, 0])

    layer = dr.RobustPortfolio(Penalised(), dr.MeanCVaR(c=0))
    torch.testing.assert_close(layer(RETURNS), torch.full((4,), 0.25).double())
    with pytest.raises(dr.InputError, match="worst_case cannot be found under Penalised"):
        layer.worst_case(RETURNS)


def test_an_answer_takes_native():
    fields = [torch.zeros(1)] * 7
    assert Answer(*fields, native=True).native
    assert not Answer(*fields, None, None, None, False).native
    assert Answer(*fields)._replace(native=True).route == "host"


def test_no_modules_import_each_other_in_a_circle():
    root = Path(dr.__file__).parent
    paths = {path.relative_to(root).with_suffix("").parts: path for path in root.rglob("*.py")}
    names, imports = {parts[:-1] if parts[-1] == "__init__" else parts: parts for parts in paths}, {}
    for name, parts in names.items():
        nodes = [node for node in ast.walk(ast.parse(paths[parts].read_bytes())) if getattr(node, "level", 0)]
        sources = [((*parts[: -node.level], *(node.module.split(".") if node.module else ())), node) for node in nodes]
        imports[name] = {
            (*source, alias.name) if (*source, alias.name) in names else source
            for source, node in sources
            for alias in node.names
        }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index(("_problem", "program")) < order.index(("_layers", "layer"))
