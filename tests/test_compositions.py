"""Every pair of torch's transforms and modes, in both orders, is right or refused by name. None gives zeros."""

import gc
from itertools import product

import numpy as np
import pytest
import torch
from helpers import double, normal, portfolio, returns
from torch import func
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import drlayers as dr
from drlayers import extend

SAMPLES, PROBE, FULLGRAPH = returns(8, 3), double([1.0, -2.0, 0.5]), bool(torch.__version__ >= "2.13")
RADIUS, MOVE = 0.02, normal(8, 3, seed=5) / 20


def compiled(function, **options):
    torch.compiler.reset()
    return torch.compile(function, backend="aot_eager", **options)


def within(mode):
    def wrap(function):
        def call(radius):
            with mode():
                return function(radius)

        return call

    return wrap


# Each turns a function of one number into another. `grad` and `jvp` give its derivative, and the rest change nothing.
WRAPPERS = {
    "eager": lambda function: function,
    "compile": compiled,
    "grad": func.grad,
    "vmap": lambda function: lambda radius: func.vmap(function)(torch.stack([2 * radius, radius]))[1],
    "jvp": lambda function: lambda radius: func.jvp(function, (radius,), (torch.ones_like(radius),))[1],
    "checkpoint": lambda function: lambda radius: checkpoint(function, radius, use_reentrant=False),
    "inference_mode": within(torch.inference_mode),
    "autocast": within(lambda: torch.autocast("cpu", torch.bfloat16)),
}
DERIVATIVES = {"grad", "jvp"}


def plain_function(radius):
    """What torch itself does with a pair shows on this."""
    return (radius * PROBE.to(radius.device)).sin().sum()


def run_pair(outer, inner, function, differentiated, device):
    radius = double(RADIUS).to(device).requires_grad_(differentiated)
    found = WRAPPERS[outer](WRAPPERS[inner](function))(radius)
    return torch.autograd.grad(found, radius)[0] if differentiated else found


PAIRS = [pair for pair in product(WRAPPERS, repeat=2) if pair != ("eager",) * 2]


@pytest.mark.parametrize(("outer", "inner"), PAIRS)
def test_a_pair_against_plain_autograd(outer, inner, backend):
    check_pair(outer, inner, portfolio("wasserstein", smoothing=0.01, backend=backend), "cpu")


def check_pair(outer, inner, layer, device):
    """Returns how many of its two runs gave a number."""
    samples, probe, numbers = SAMPLES.to(device), PROBE.to(device), 0

    def function(radius):
        return (layer(samples, radius=radius) * probe).sum()

    def differentiate(function):
        value = function(radius := double(RADIUS).to(device).requires_grad_())
        return value.detach(), *torch.autograd.grad(value, radius)

    wanted, plain = differentiate(function), differentiate(plain_function)
    assert min(map(abs, wanted)) > 0.01
    for differentiated in (False, True):
        order = (outer in DERIVATIVES) + (inner in DERIVATIVES) + differentiated
        try:
            by_torch = run_pair(outer, inner, plain_function, differentiated, device)
        except (RuntimeError, NotImplementedError):
            by_torch = None
        try:
            found = run_pair(outer, inner, function, differentiated, device)
        except (RuntimeError, NotImplementedError) as error:
            refusal = str(error)
        else:
            # Where a mode switches torch's own derivatives off, it switches ours off too.
            switched_off = by_torch is not None and by_torch == 0
            assert order < 2 or switched_off
            assert found.allclose(0 * wanted[0] if switched_off else wanted[order], rtol=1e-4, atol=1e-6)
            numbers += 1
            continue
        # Of a second derivative through a checkpoint, torch's own complaint may come first.
        named = order > 1 and ("drlayers does not support" in refusal or "torch.utils.checkpoint" in refusal)
        assert named or by_torch is None or (order < 2 and not by_torch.allclose(plain[order])), refusal
    return numbers


def test_a_backward_pass_uses_the_options_of_its_own_call():
    def decide(layer, samples):
        first = layer(samples)
        layer.smoothing, layer.ambiguity.order = 0.1, 2
        return first[0] + layer(samples)[1]

    def by_compiler(layer):
        return torch.autograd.grad(compiled(decide, fullgraph=FULLGRAPH)(layer, samples), samples)

    samples = SAMPLES.clone().requires_grad_()
    layers = [portfolio("wasserstein", smoothing=0.01) for _ in range(3)]
    wanted = torch.autograd.grad(decide(layers[0], samples), samples)
    assert_close(by_compiler(layers[1]), wanted)
    assert_close(func.vjp(lambda each: decide(layers[2], each), SAMPLES)[1](double(1.0)), wanted)


def test_many_backward_passes_after_the_layers_are_freed():
    inputs = [(SAMPLES * (1 + step)).requires_grad_() for step in range(6)]
    wanted = torch.autograd.grad([portfolio("linear", smoothing=0.01)(each)[0] for each in inputs], inputs)
    torch.compiler.reset()
    found = [torch.compile(portfolio("linear", smoothing=0.01), backend="aot_eager")(each)[0] for each in inputs]
    gc.collect()
    assert_close(torch.autograd.grad(found, inputs), wanted)


@pytest.mark.skipif(not FULLGRAPH, reason="the call is no node")
@pytest.mark.parametrize("compiler", ["eager", "aot_eager"])
def test_like_layers_and_a_schedule_of_smoothing_share_a_graph(compiler):
    torch.compiler.reset()
    for step in range(12):
        layer = portfolio(dr.Wasserstein(0.01 * (1 + step)), smoothing=0.1 / (1 + step))
        with torch._dynamo.config.patch(error_on_recompile=step > 1):
            assert_close(torch.compile(layer, backend=compiler, fullgraph=True)(SAMPLES), layer(SAMPLES))


def test_a_compiled_layer_of_a_user_s_own_parts():
    class Tilted(extend.Loss):
        per_column = True

        def __init__(self):
            super().__init__()
            self.register_buffer("slopes", double([-1.0, -3.0]))
            self.tilt, self.shape, self.scale = np.array([0.0, 0.01]), torch.tanh, 2.0

        def pieces(self, values, size):
            slopes = self.scale * self.slopes.expand(len(values["budget"]), -1)
            return extend.portfolio_pieces(slopes, size, self.shape(torch.tensor(self.tilt)).expand_as(slopes))

    layer = dr.RobustPortfolio(dr.Wasserstein(0.01), Tilted())
    call = compiled(layer, fullgraph=FULLGRAPH)
    for slope, tilt in ((-3.0, 0.01), (-9.0, -0.2)):
        layer.loss.slopes, layer.loss.tilt = double([-1.0, slope]), np.array([0.0, tilt])
        assert_close(call(SAMPLES), layer(SAMPLES))


def through(method, ambiguity="linear", **options):
    def function(samples):
        layer = portfolio(ambiguity, dr.Constraints(quadratic=0.1), smoothing=0.01, **options)
        if method in ("decision", "value"):
            return getattr(layer.solve(samples), method).square().sum()
        return getattr(layer, method)(samples[0].softmax(0), samples).square()

    return function


def learned(part, name):
    def function(samples):
        raw = getattr(part, f"raw_{name}")
        moved = {f"raw_{name}": 30 * samples.flatten()[: raw.numel()].view_as(raw)}
        with torch.nn.utils.stateless._reparametrize_module(part, moved):
            return getattr(part, name).sin().sum()

    return function


RIGHT = {
    "Estimator": lambda samples: sum(each.flatten().cumsum(0).sin().sum() for each in dr.Estimator()(samples)),
    "nominal_loss": through("nominal_loss"),
    "tail_mean": lambda samples: extend.tail_mean(samples[:, 0], samples[:, 1].softmax(0), double(0.3)),
    "a learned radius": learned(dr.Wasserstein(0.1, learn="radius"), "radius"),
    "a learned alpha": learned(dr.CVaR(0.1, learn="alpha"), "alpha"),
    "a learned sigma0": learned(dr.Moment(sigma0=torch.eye(3), learn="sigma0"), "sigma0"),
}
REFUSED = {
    f"{method}, {ambiguity}, {name}": through(method, ambiguity, **options)
    for method, ambiguity in [("decision", "linear"), ("value", "empirical"), ("robust_loss", "moment")]
    for name, options in [("host", {}), ("tensor", {"native": False}), ("conic", {"backend": "cvxpylayers"})]
}


def by_autograd(function):
    def second(step):
        (slope,) = torch.autograd.grad(function(step.requires_grad_()), step, create_graph=True)
        return torch.autograd.grad(slope, step)[0]

    return second


SECOND = {
    "autograd": by_autograd,
    "hessian": func.hessian,
    "jacrev of jacrev": lambda function: func.jacrev(func.jacrev(function)),
    "jacrev of jacfwd": lambda function: func.jacrev(func.jacfwd(function)),
    "autograd of compile": lambda function: by_autograd(torch.compile(function, backend="eager")),
}


def along_a_line(function):
    return lambda step: function(SAMPLES + step * MOVE)


@pytest.mark.parametrize("way", SECOND)
@pytest.mark.parametrize("name", [name for name in RIGHT if name != "nominal_loss"])
def test_second_derivatives_that_are_right(name, way):
    torch.compiler.reset()
    function = along_a_line(RIGHT[name])
    below, at, above = (function(double(step)) for step in (-1e-3, 0.0, 1e-3))
    assert_close(SECOND[way](function)(double(0.0)), (above - 2 * at + below) / 1e-6, rtol=1e-3, atol=0)


def test_the_nominal_loss_has_its_second_derivative_in_plain_autograd():
    function = along_a_line(RIGHT["nominal_loss"])
    below, at, above = (function(double(step)) for step in (-1e-3, 0.0, 1e-3))
    assert_close(by_autograd(function)(double(0.0)), (above - 2 * at + below) / 1e-6, rtol=1e-3, atol=0)


@pytest.mark.parametrize("way", SECOND)
@pytest.mark.parametrize("name", REFUSED)
def test_second_derivatives_of_a_solve_are_refused(name, way):
    torch.compiler.reset()
    with pytest.raises(NotImplementedError, match="drlayers does not support"):
        SECOND[way](along_a_line(REFUSED[name]))(double(0.0))


@pytest.mark.parametrize("compiler", ["eager", "aot_eager"])
def test_a_second_derivative_of_a_compiled_node_is_refused(compiler):
    torch.compiler.reset()
    layer = portfolio("wasserstein", smoothing=0.01)
    function = torch.compile(lambda radius: layer(SAMPLES, radius=radius)[0] * radius, backend=compiler)
    with pytest.raises(RuntimeError, match="support.* (second derivatives|double backward)"):
        by_autograd(function)(double(RADIUS))


def test_a_number_set_in_inference_mode_can_be_trained_past():
    layer = portfolio(dr.LinearCRSO(0.01, 1.2, learn="gamma"), smoothing=0.01)
    with torch.inference_mode():
        layer.ambiguity.radius, layer.ambiguity.gamma, layer.constraints.upper = 0.02, 1.3, torch.full((3,), 0.8)
    samples = SAMPLES.clone().requires_grad_()
    wanted = portfolio("linear", dr.Constraints(upper=torch.full((3,), 0.8)), smoothing=0.01)
    assert_close(*(torch.autograd.grad(each(samples)[0], samples) for each in (layer, wanted)))
