import itertools
import math

import numpy as np
import pytest
from helpers import normal

import drlayers as dr


@pytest.mark.parametrize(("order", "norm"), [(1, 1), (2, 2), (math.inf, math.inf)])
def test_rank_distance_is_the_best_assignment(order, norm):
    samples = np.sort(normal(5, 2).numpy(), 0)
    shuffle = np.stack([np.arange(5), [4, 2, 3, 1, 0]], 1)
    atoms, ranks = np.take_along_axis(samples, shuffle, 0), samples.argsort(0).argsort(0)
    gaps = np.maximum(np.abs(np.take_along_axis(ranks, shuffle, 0)[:, None] - ranks) - 1, 0) / 5
    costs = np.linalg.norm(gaps, norm, axis=2)
    best = min(np.linalg.norm(costs[range(5), each], order) for each in itertools.permutations(range(5))) / 5 ** (
        1 / order
    )
    assert best > 0
    assert dr.rank_distance(atoms, samples, order=order, norm=norm) == pytest.approx(best)


def test_footrule_with_ties():
    assert dr.spearman_footrule([1, 2, 2, 5], [9, 7, 3, 1]) == 3 + 0.5 + 0.5 + 3


def test_comonotonicity():
    line = np.arange(200.0)
    assert dr.comonotonicity_distance(np.stack([line, line**3], 1)) == 0
    assert dr.comonotonicity_distance(np.stack([line, -line], 1)) == pytest.approx(0.5, abs=0.015)  # E|2U − 1|


@pytest.mark.parametrize(
    ("pair", "closed_forms", "variation", "transport"),
    [
        ((0.5, 0.99), [2.773, 22.562, 1.488, 0.690, 0.646], 0.73, 0.19),
        ((0.99, 0.9999), [3.256, 47.197, 1.808, 0.745, 0.810], 0.80, 0.027),
    ],
)
def test_the_paper_s_table(pair, closed_forms, variation, transport):
    distances = list(dr.gaussian_copula_distances(*pair, points=1024).values())
    assert distances[:5] == pytest.approx(closed_forms, abs=5e-3)
    assert distances[5] == pytest.approx(variation, abs=5e-3)
    assert distances[6] == pytest.approx(transport, rel=0.1)
