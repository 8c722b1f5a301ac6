"""The kernel stays lean."""

import pytest
from counts import count_solve, read_assembly


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_89", "sm_90"])
def test_the_assembly(architecture):
    assembly = read_assembly(architecture)
    assert assembly.multiply <= 40
    assert assembly.divisions == assembly.spills == 0


def test_a_division_of_integers_would_be_seen(monkeypatch):
    from drlayers._backends.interior.native.gpu import cuda

    source = cuda.kernel_source().replace("rows = divide(step, lane, 0)", "rows = lane / step->columns")
    monkeypatch.setattr(cuda, "kernel_source", lambda: source)
    assert read_assembly("sm_90").divisions


def test_an_iteration_of_linear_crso():
    solve = count_solve("linear")
    assert 0 < solve.most_barriers <= 400
    assert solve.arena <= solve.host_arena
    assert solve.in_shared_memory == 1
