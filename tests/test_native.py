"""The native path: each kernel against torch's, whole solves against the tensor path, and its manners."""

import multiprocessing
import signal
import threading
import time

import pytest
import torch
from helpers import SETS, normal, portfolio, returns
from taped import assert_instructions_match_torch, solved

import drlayers as dr
from drlayers._backends.interior import dispatch
from drlayers._backends.interior.algebra import factor_definite
from drlayers._backends.interior.native import cpp, replay, rules
from drlayers._layers.solving import fast_path

pytestmark = pytest.mark.skipif(not dr.native_kernels(), reason="the native solver is not built, or is off")
HOST = cpp.Host()
MACHINES = cpp._machine().MACHINES.split() if dr.native_kernels() else []


@pytest.mark.parametrize("machine", MACHINES)
def test_each_kernel_matches_torch(machine, monkeypatch):
    monkeypatch.setattr(replay, "UnknownOperation", ())
    monkeypatch.setenv("DRLAYERS_NATIVE", machine)
    assert_instructions_match_torch(HOST)


def test_a_singular_matrix_is_raised_for_its_own_problem_only():
    def factored(matrices):
        return factor_definite(matrices.clone())

    matrices = torch.stack([torch.eye(3), torch.ones(3, 3) - 1e-7 * torch.eye(3)]).double()
    roots = replay.try_replay(HOST, factored, matrices)
    assert roots[0].equal(matrices[0])
    torch.testing.assert_close(roots, factored(matrices))


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
@pytest.mark.parametrize("name", SETS)
def test_every_set_runs_natively_and_agrees_with_the_tensor_path(name, smoothing, monkeypatch):
    monkeypatch.setattr(replay, "UnknownOperation", ())  # so that no part may fall back
    monkeypatch.setattr(fast_path, "SMALL_SAMPLES", 0)  # which has tests of its own
    replay._shelf.cache_clear()
    options = {"smoothing": smoothing}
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
    assert replay.try_replay(HOST, lambda values: values if values.sum() > 0 else -values, normal(2, 3)) is None


@pytest.mark.parametrize("branch", ["when", "or_zeros"])
def test_a_tensor_that_outlives_its_branch_is_not_recorded(branch):
    def doubled(recorder, values, leaks):
        made = []
        getattr(recorder, branch)(values[:, :1] > 0, lambda: made.append(2 * values) or -values)
        return made[0] if leaks else 2 * values

    values = normal(4, 3)
    assert replay.try_replay(HOST, doubled, values, True, steered=True) is None
    assert torch.equal(replay.try_replay(HOST, doubled, values, False, steered=True), 2 * values)


def test_it_can_be_switched_off_or_be_missing(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(cpp, "_machine", lambda: None)
        dispatch._warn_of_missing_extension.cache_clear()
        with pytest.warns(UserWarning, match="without the C.. extension.*Install") as said:
            assert not any(portfolio("empirical").solve(returns()).native for _ in range(2))
        assert len(said) == 1
    monkeypatch.setenv("DRLAYERS_NATIVE", "0")
    assert dr.native_kernels() is None
    assert not portfolio("empirical").solve(returns()).native
    monkeypatch.setenv("DRLAYERS_NATIVE", "quick")
    with pytest.raises(dr.InputError, match="DRLAYERS_NATIVE must be 0, 1 or one of"):
        portfolio("empirical")(returns())


def test_a_large_problem_takes_the_tensor_path():
    assert not portfolio("empirical").solve(returns(600, 300)).native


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
    real, seen = cpp._machine().replay, set()

    def watched(*arguments):
        seen.add((torch.get_num_threads(), arguments[-1]))
        real(*arguments)

    monkeypatch.setattr(cpp._machine(), "replay", watched)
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
    matrices, real, calls = torch.ones(400, 128, 128, dtype=torch.float64), cpp._machine().replay, []
    replay.try_replay(HOST, powers, matrices[:1])

    def interrupt():  # which it can do in time only if the machine has released the GIL
        time.sleep(0.1)
        signal.raise_signal(signal.SIGINT)

    def watched(*arguments):
        threading.Thread(target=interrupt).start()
        calls.extend(map(real, *([each] for each in arguments)))  # in C, so a signal cannot strike before it is noted

    monkeypatch.setattr(cpp._machine(), "replay", watched)
    with pytest.raises(KeyboardInterrupt):
        replay.try_replay(HOST, powers, matrices)
    assert calls == []
