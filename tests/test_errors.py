"""Bad input and failed solves say what happened, and where."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import double, portfolio, returns

import drlayers as dr

BATCH = returns(3, 12, 4)
EYE = torch.eye(4).double()


def spoiled(tensor, index, value):
    tensor = tensor.clone()
    tensor[index] = value
    return tensor


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"samples": spoiled(BATCH, (2, 5, 1), math.nan)},
            r"returns must be finite, but is nan at entry \[5, 1\] in batch item 2",
        ),
        ({"samples": BATCH[0, 0]}, r"returns must have shape \(..., N, K\)"),
        ({"samples": [["a", "b"]]}, "returns must hold only real numbers"),
        ({"radius": double([0.1, -0.1, 0.1])}, "radius must be at least 0, but is -0.1 in batch item 1"),
        ({"radius": double([0.1, 0.1])}, "radius has the batch shape"),
        ({"radius": math.inf}, "radius must be finite"),
        ({"gamma": 0.9}, "gamma must be at least 1"),
        ({"alpha": 0.0}, "alpha must be above 0"),
        ({"sigma0": spoiled(EYE.repeat(3, 1, 1), (1, 0, 2), 0.5)}, "sigma0 must be symmetric.* in batch item 1"),
        ({"sigma0": spoiled(EYE.repeat(3, 1, 1), (2, 0, 0), -1e-3)}, "sigma0 must be positive semidefinite.* item 2"),
        ({"sigma0": EYE[:3, :3]}, "sigma0 has a dimension of size 3 where 4 is needed"),
        ({"sample_weights": torch.ones(11)}, "sample_weights has a dimension of size 11 where 12"),
        ({"sample_weights": spoiled(torch.ones(3, 12), 1, 0)}, "sample_weights must not all be zero.* item 1"),
        ({"upper": [0.5, 0.5]}, "upper has a dimension of size 2 where 4"),
        ({"turnover": 0.1}, "needs previous"),
        ({"radios": 0.1}, "no argument radios"),
        ({"center": torch.zeros(4, device="meta")}, "center is on the device meta, but returns is on cpu"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(dr.InputError, match=message):
        portfolio("linear")(**{"samples": BATCH} | arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dr.LinearCRSO(0.1, 1.2, norm=3), "norm must be one of"),
        (lambda: dr.LinearCRSO(0.1, 1.2, learn=("radios",)), "can learn: radius"),
        (lambda: dr.LinearCRSO(0.1, 1.0, learn=("gamma",)), "must start above 1"),
        (lambda: dr.LinearCRSO(0.1, 1.2, learn=("sigma0",)), "pass its starting value"),
        (lambda: dr.LinearCRSO(0.1, 1.2, sigma0=EYE, learn=("gamma",)), "not applied"),
        (lambda: dr.RankCRSO(0.1, 0.1, rank_order=1, rank_norm=2), "Supported: rank_norm=inf"),
        (lambda: portfolio(dr.RankCRSO(0.1, 0.1, rank_order=1))(returns(2000, 10)), "samples would fit"),
        (lambda: portfolio(dr.Wasserstein(0.1, support=(0, 1)))(BATCH), "must lie in the support.* batch item 0"),
        (lambda: portfolio("linear l1")(returns(500, 400)), r"needs about .* GB.* K=\d+ with this N would fit"),
        (lambda: portfolio("linear", smoothing=-1), "smoothing must be a number at least 0"),
        (lambda: portfolio("moment").worst_case(BATCH, n_point=True), "n_point"),
        (lambda: portfolio("linear").worst_case(BATCH, weights=[1.0]), "weights has a dimension of size 1"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(dr.InputError, match=message):
        make()


def test_a_rank_radius_without_effect_warns():
    with pytest.warns(UserWarning, match="no effect"):
        ranked = portfolio(dr.RankCRSO(0.02, 0.0, order=1, norm=1))
    torch.testing.assert_close(ranked.solve(BATCH).value, portfolio(dr.Wasserstein(0.02, norm=1)).solve(BATCH).value)


@pytest.mark.parametrize("options", [{}, {"order": 2}, {"norm": 1}], ids=str)
def test_an_empty_set(options, backend):
    layer = portfolio(dr.LinearCRSO(sigma0=1e-4 * EYE, radius=0.3, **options), backend=backend)
    assert layer.solve(BATCH).converged.all()  # a Σ0 below the samples' is fine while the radius reaches it
    with pytest.raises(dr.EmptySetError, match="empty in batch item 1.*sigma0") as error:
        layer(BATCH, radius=double([0.3, 0.01, 0.3]))
    advised = float(re.search(r"radius=(\S+) or more", str(error.value))[1])
    layer.on_failure = "mask"
    statuses = layer.solve(BATCH[1], radius=double([advised, 0.93 * advised])).status
    assert statuses.tolist() == [dr.Status.SOLVED, dr.Status.EMPTY_SET]


@pytest.mark.parametrize("name", ["linear", "rank", "empirical"])
@pytest.mark.parametrize(
    "arguments",
    [{"upper": double([[0.5], [0.2499], [0.5]]).expand(3, 4)}, {"A_eq": [[1, 1, 1, 1]], "b_eq": [[1], [2], [1]]}],
    ids=["bounds", "equalities"],
)
def test_infeasible_constraints(name, arguments, backend):
    with pytest.raises(dr.InfeasibleError, match="infeasible in batch item 1"):
        portfolio(name, backend=backend)(BATCH, **arguments)


def test_an_unbounded_problem(backend):
    with pytest.raises(dr.SolverError, match="unbounded"):
        portfolio("empirical", dr.Constraints(lower=-math.inf), backend=backend)(returns(3, 6))


def test_an_unfinished_solve_is_not_returned(backend):
    with pytest.raises(dr.SolverError, match="max_iterations"):
        portfolio("linear", backend=backend, max_iterations=3)(BATCH)


def test_masking_leaves_the_rest_of_the_batch_alone(backend):
    layer, samples = portfolio("linear", backend=backend, on_failure="mask"), BATCH.clone().requires_grad_()
    radius = double(0.02).requires_grad_()
    solution = layer.solve(samples, radius=radius, upper=double([[1], [0.1], [1]]).expand(3, 4))
    assert solution.converged.tolist() == [True, False, True]
    assert solution.status[1] == dr.Status.INFEASIBLE
    assert solution.value[1].isnan()
    others = layer.solve(samples[[0, 2]], radius=radius, upper=1.0)
    gradients = [
        torch.autograd.grad(each.decision[:, 0].sum() + each.value.sum(), [samples, radius])
        for each in (solution, others)
    ]
    assert (gradients[0][0][1] == 0).all()
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("limits", "names"),
    [
        ({"upper": 0.1, "gross": 5}, "budget (a portfolio's default) and upper together"),
        ({"lower": [0.5, 0, 0, 0], "upper": [0.4, 1, 1, 1], "budget": 1}, "lower and upper together"),
        ({"budget": 2e6, "gross": 1e6, "upper": 1e6}, "budget and gross together"),
        ({"previous": [1, 0, 0, 0], "turnover": 0.1, "upper": 0.5, "budget": "free"}, "upper and turnover together"),
        ({"A_eq": [[0, 0, 0, 0]], "b_eq": 1}, "A_eq"),
        ({"budget": 1, "lower": 0, "custom": lambda x: [x[0] >= 2]}, "budget, lower and custom together"),
    ],
)
def test_infeasibility_names_the_conflict(limits, names):
    with pytest.raises(dr.InfeasibleError, match=re.escape(f"no decision meets {names}.")):
        portfolio("wasserstein", dr.Constraints(**limits))(BATCH[0])


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"gamma": 5.0, "sigma0": 0.01 * EYE}, "gamma has no effect"),
        ({}, {"previous": 0.25}, "previous has no effect"),
        ({"solver": "scs"}, {}, "has no effect on the torch back end"),
        ({}, {"budget": 0, "upper": 0.3}, "Only one decision.*lower.*For short positions"),
        ({}, {"upper": 0.25}, "Only one decision meets budget.* and upper"),
        ({}, {"radius": torch.full((3, 1), 0.02)}, "every value is combined with every window"),
    ],
)
def test_warnings_point_at_the_caller(options, arguments, message):
    with pytest.warns(UserWarning, match=message) as said:
        portfolio("linear", tolerance=1e-3, **options)(BATCH, **arguments)
    assert Path(said[0].filename).parent == Path(__file__).parent


@pytest.mark.parametrize(
    "arguments", [{"previous": 0.25, "turnover": 0}, {"upper": [1, 0, 0, 0]}, {"gross": 1}, {"upper": torch.ones(3, 1)}]
)
def test_what_is_meant_draws_no_warning(arguments):
    with warnings.catch_warnings(action="error"):
        assert portfolio("empirical")(BATCH, **arguments).shape == (3, 4)


def test_ctrl_c_stops_scs(monkeypatch):
    import scs

    monkeypatch.setattr(scs, "solve", lambda *_, **__: {"info": {"status_val": scs.SIGINT}})
    with pytest.raises(KeyboardInterrupt):
        portfolio("empirical", backend="cvxpylayers", solver="scs", on_failure="mask")(BATCH)


def test_a_breakdown_while_smoothing_on_cvxpylayers_is_a_failed_solve(monkeypatch):
    def diverge(_):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    layer = portfolio("linear", backend="cvxpylayers", smoothing=0.01, on_failure="mask")
    monkeypatch.setattr("drlayers._backends.conic.central_path._Walk.step", diverge)
    assert layer.solve(returns(6, 3)).status == dr.Status.NUMERICAL_TROUBLE
