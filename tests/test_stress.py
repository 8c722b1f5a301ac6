"""A slice of the stress run: two batches for each set's turn."""

import pytest
from drlayers._experiments import stress, stress_cases


@pytest.mark.parametrize("index", range(20))
def test_awkward_problems(index):
    result = stress.solve(stress_cases.draw(seed=0, index=index, batch=10), compared=1)
    assert result["failed"] == []
    assert result["non_finite"] == 0
    assert not result["errors"][0] > stress.AGREEMENT  # it is NaN where Clarabel fails
