"""The native path: each kernel against torch's, whole solves against the tensor path, and its manners."""

import multiprocessing
import signal
import threading
import time

import pytest
import torch
from helpers import SETS, normal, portfolio, returns

import drlayers as dr
from drlayers._backends.interior.algebra import definite_root
from drlayers._backends.interior.native import replay, rules

pytestmark = pytest.mark.skipif(not dr.native_kernels(), reason="the native solver is not built, or is off")
MACHINES = replay._machine().MACHINES.split() if dr.native_kernels() else []


def solved(name, samples, **options):
    samples = samples.clone().requires_grad_()
    solution = portfolio(name, **options).solve(samples, normal(samples.shape[-2]).exp())
    (gradient,) = torch.autograd.grad((solution.decision[..., 0] + solution.value).sum(), samples)
    return solution, gradient


def operations(a, b, c):
    square = a.bmm(a.mT) + 1e-3 * torch.eye(a.shape[1], dtype=a.dtype)
    root, (values, axes) = (
        definite_root(square.clone()),
        torch.linalg.eigh(square - c.bmm(c.mT)),
    )
    picks = torch.arange(2 * a.shape[2]) % a.shape[2]
    padded = torch.cat([a, a[..., :1] * torch.nan], 2)
    return (
        *(a.bmm(b), b.mT.bmm(a.mT), c.baddbmm(a, b, beta=2, alpha=-3), c[:, :1].baddbmm(a, b), a.bmm(a.mT)),
        *((a * b[:, :, :1].mT).sum(1), (a / a[:, :1]).mean(2), a.mT[:, ::2].sum((1, 2)), a.norm(dim=1)),
        *(a.sqrt().amax(2), a.amin(1), a.sqrt().maximum(a), a.sqrt().nan_to_num(0.0, 0.0, 0.0), a.where(a > 0, -a)),
        *(
            root,
            torch.linalg.solve_triangular(root, c, upper=False),
            torch.linalg.solve_triangular(root.mT, c, upper=True),
            torch.linalg.solve_triangular(root, c[..., :1], upper=False),
            torch.linalg.solve_triangular(root.mT.contiguous().mT, c[..., :1], upper=False),
            torch.linalg.solve_triangular(root.contiguous().mT, c[..., :1], upper=True),
            # An inner product must not see the NaN that follows its row.
            *(padded[..., :-1].bmm(other[..., :-1].mT) for other in (padded, padded[:, :1])),
        ),
        *(
            values,
            (axes * values[:, None]).bmm(axes.mT),
            a.index_select(2, picks),
            torch.cat([a, c], 2).repeat(1, 2, 1),
        ),
    )


@pytest.mark.parametrize("machine", MACHINES)
def test_each_kernel_matches_torch(machine, monkeypatch):
    monkeypatch.setattr(replay, "UnknownOperation", ())
    monkeypatch.setenv("DRLAYERS_NATIVE", machine)
    for rows, inner, columns in (
        (1, 1, 1),
        (1, 9, 3),
        (2, 1, 17),
        (7, 3, 1),
        (8, 16, 8),
        (13, 29, 23),
        (26, 5, 50),
        (7, 83, 2),
    ):
        given = normal(3, rows, inner), normal(3, inner, columns, seed=1), normal(3, rows, columns, seed=2)
        torch.testing.assert_close(replay.replayed(operations, *given), operations(*given), equal_nan=True)


def test_a_singular_matrix_is_raised_for_its_own_problem_only():
    def factored(matrices):
        return definite_root(matrices.clone())

    matrices = torch.stack([torch.eye(3), torch.ones(3, 3) - 1e-7 * torch.eye(3)]).double()
    roots = replay.replayed(factored, matrices)
    assert roots[0].equal(matrices[0])
    torch.testing.assert_close(roots, factored(matrices))


@pytest.mark.parametrize("name", SETS)
def test_every_set_runs_natively_and_agrees_with_the_tensor_path(name, monkeypatch):
    monkeypatch.setattr(replay, "UnknownOperation", ())  # so that no part may fall back
    replay._shelf.cache_clear()
    options = {"smoothing": 0.01 * (len(name) % 2)}
    (native, ours), (tensor, theirs) = (
        solved(name, returns(3, 12, 4), native=each, **options) for each in (True, False)
    )
    assert (native.native, tensor.native) == (True, False)
    assert (native.iterations - tensor.iterations).abs().max() <= 1
    torch.testing.assert_close((native.decision, native.value), (tensor.decision, tensor.value), atol=1e-7, rtol=0)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-3)
    assert portfolio(name, **options).solve(returns(3, 12, 4), warm_start=native).native


def test_an_unknown_operation_takes_the_tensor_path(monkeypatch):
    wanted, gradient = solved("empirical", returns(9, 2))
    monkeypatch.delitem(rules.RULES, "baddbmm")
    replay._shelf.cache_clear()
    found, other = solved("empirical", returns(9, 2))
    replay._shelf.cache_clear()
    assert not found.native
    torch.testing.assert_close((found.value, other), (wanted.value, gradient), atol=1e-5, rtol=0)


def test_a_branch_on_data_is_not_recorded():
    assert replay.replayed(lambda values: values if values.sum() > 0 else -values, normal(2, 3)) is None


@pytest.mark.parametrize("branch", ["when", "or_zeros"])
def test_a_tensor_that_outlives_its_branch_is_not_recorded(branch):
    def doubled(recorder, values, leaks):
        made = []
        getattr(recorder, branch)(values[:, :1] > 0, lambda: made.append(2 * values) or -values)
        return made[0] if leaks else 2 * values

    values = normal(4, 3)
    assert replay.replayed(doubled, values, True, steered=True) is None
    assert torch.equal(replay.replayed(doubled, values, False, steered=True), 2 * values)


def test_it_can_be_switched_off_or_be_missing(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(replay, "_machine", lambda: None)
        assert not portfolio("empirical").solve(returns()).native
    monkeypatch.setenv("DRLAYERS_NATIVE", "0")
    assert dr.native_kernels() is None
    assert not portfolio("empirical").solve(returns()).native
    monkeypatch.setenv("DRLAYERS_NATIVE", "quick")
    with pytest.raises(dr.InputError, match="DRLAYERS_NATIVE must be 0, 1 or one of"):
        portfolio("empirical")(returns())


def test_a_large_problem_takes_the_tensor_path():
    assert not portfolio("empirical").solve(returns(300, 300)).native


def test_results_depend_on_neither_threads_nor_neighbours():
    samples, alone = returns(7, 12, 4), solved("linear", returns(7, 12, 4))
    torch.set_num_threads(3)
    try:
        shared = solved("linear", samples.flip(0))
    finally:
        torch.set_num_threads(1)
    assert alone[0].decision.equal(shared[0].decision.flip(0))
    assert alone[1].equal(shared[1].flip(0))


@pytest.mark.parametrize(("shape", "assembling"), [((64, 40, 10), 1), ((2, 1000, 10), 2)])
def test_torch_leaves_the_cores_to_native_code_around_small_problems(monkeypatch, shape, assembling):
    real, seen = replay._machine().replay, set()

    def watched(*arguments):
        seen.add((torch.get_num_threads(), arguments[-1]))
        real(*arguments)

    monkeypatch.setattr(replay._machine(), "replay", watched)
    torch.set_num_threads(2)
    try:
        portfolio("wasserstein")(returns(*shape))
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert seen == {(assembling, 2)}


def decided(samples):
    torch.set_num_threads(2)
    solution = portfolio("wasserstein").solve(samples)
    return solution.native, solution.decision.tolist()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()}))
def test_in_a_worker(method):
    try:
        wanted = decided(returns(4, 12, 4))
    finally:
        torch.set_num_threads(1)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply_async(decided, [returns(4, 12, 4).numpy()]).get(60) == wanted


def powers(matrix):
    for _ in range(300):
        matrix = matrix.bmm(matrix).clamp_max(1.0)
    return matrix[:, 0, 0]


def test_other_threads_run_meanwhile_and_ctrl_c_ends_it(monkeypatch):
    matrices, real, calls = torch.ones(400, 128, 128, dtype=torch.float64), replay._machine().replay, []
    replay.replayed(powers, matrices[:1])

    def interrupt():  # which it can do in time only if the machine has released the GIL
        time.sleep(0.1)
        signal.raise_signal(signal.SIGINT)

    def watched(*arguments):
        threading.Thread(target=interrupt).start()
        calls.extend(map(real, *([each] for each in arguments)))  # in C, so a signal cannot strike before it is noted

    monkeypatch.setattr(replay._machine(), "replay", watched)
    with pytest.raises(KeyboardInterrupt):
        replay.replayed(powers, matrices)
    assert calls == []
