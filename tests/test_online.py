"""An online radius makes the realised risk track its bound."""

import copy
import io

import numpy as np
import pytest
import torch

import drlayers as dr
from drlayers.extend import tail_mean


def test_the_risk_is_the_exact_tail_mean_of_each_stream():
    losses = torch.tensor(np.random.default_rng(0).standard_t(2, (300, 2, 3)).round(1))
    for alpha in (1.0, 0.5, 0.07):
        online = dr.OnlineRadius(torch.tensor([1.0, 5.0, 9.0]), alpha, step=1e-4)
        for count, loss in enumerate(losses, 1):
            online.update(loss)
            seen = losses[:count].flatten(1).T
            wanted = tail_mean(seen, torch.full_like(seen, 1 / count), torch.full((6,), alpha).double())
            torch.testing.assert_close(online.risk, wanted.view(2, 3))
        torch.testing.assert_close(
            (online.radius / 0.02).log(), 1e-4 * 300 * (online.risk / torch.tensor([1, 5, 9]) - 1)
        )


@pytest.mark.parametrize(("bound", "alpha", "breaches"), [(0.3, 1.0, False), (0.05, 1.0, True), (1.0, 0.1, False)])
def test_the_bound_is_tracked_under_drift(bound, alpha, breaches):
    random, online = np.random.default_rng(0), dr.OnlineRadius(bound, alpha, start=0.1)
    for spread in np.repeat([1.0, 4.0, 0.5, 2.0], 2000):
        loss = spread * np.abs(random.standard_t(4, 4)) / (1 + online.radius.numpy())
        online.update(loss > 1 if breaches else loss)
    np.testing.assert_allclose(online.risk, bound, rtol=0.07)


def test_it_keeps_a_layer_s_cap():
    returns = torch.tensor(0.004 + 0.02 * np.random.default_rng(0).standard_t(4, (612, 4, 3)))
    limits = dr.Constraints(budget="free", A_ub=torch.ones(1, 3), b_ub=1.0, risk=dr.RiskLimit(dr.CVaR(0.2), 0.01))
    layer = dr.RobustPortfolio(dr.Wasserstein(1e-3), dr.MeanCVaR(c=0), limits, tolerance=1e-4)
    online, fixed = (dr.OnlineRadius(0.01, 0.2, start=1e-3, step=step) for step in (0.05, 1e-12))
    for day in range(12, 612):
        for each in (online, fixed):
            each.update(-(layer(returns[day - 12 : day].transpose(0, 1), radius=each.radius) * returns[day]).sum(1))
    assert online.risk.max() < 0.011 < 0.014 < fixed.risk.min()


def test_where_nothing_is_safe_it_says_so_and_remembers():
    online = dr.OnlineRadius(1.0, start=1.0, step=0.1, span=10)
    with pytest.warns(UserWarning, match="safe enough") as warned:
        radii = [online.update(2.0) for _ in range(100)]
    assert (len(warned), radii[-1].item(), online.saturated) == (1, pytest.approx(10), True)
    assert [online.update(0.0) for _ in range(100)][-1].item() == pytest.approx(1)


def test_a_long_calm_does_not_delay_the_answer_to_a_storm():
    online = dr.OnlineRadius(1.0, start=1.0, step=0.1, span=10)
    assert [online.update(0.0) for _ in range(1000)][-1].item() == pytest.approx(0.1)
    assert online.update(11.0).item() == pytest.approx(0.1 * np.e)


@pytest.mark.parametrize("alpha", [1.0, 0.3])
def test_a_saved_state_goes_on_alike(alpha):
    losses, file = torch.tensor(np.random.default_rng(0).normal(size=(40, 3))), io.BytesIO()
    online, loaded = (torch.nn.Sequential(dr.OnlineRadius(0.0, alpha, scale=1.0)) for _ in range(2))
    for loss in losses[:20]:
        online[0].update(loss)
    torch.save(online.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    first, *others = (
        [each.update(loss).tolist() for loss in losses[20:]]
        for each in (copy.deepcopy(online[0]), online[0], loaded[0])
    )
    assert others == [first, first]
    with pytest.raises(dr.InputError, match="alpha"):
        dr.OnlineRadius(1.0, 0.5).load_state_dict(online[0].state_dict())


def test_a_bad_loss_is_refused_and_not_counted():
    online = dr.OnlineRadius([1.0, 2.0], 0.5)
    before = online.update([1.0, 3.0])
    for loss, message in (([1.0, np.nan], "finite"), ([1.0, 2.0, 3.0], "shape"), (1.0, "shape")):
        with pytest.raises(dr.InputError, match=message):
            online.update(loss)
    assert (online.count, online.radius.tolist()) == (1, before.tolist())
    with pytest.raises(dr.InputError, match="give a scale"):
        dr.OnlineRadius(0.0)
