"""Each of torch's transforms against ordinary autograd."""

import copy

import pytest
import torch
from helpers import double, normal, portfolio, returns
from torch import func
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import drlayers as dr
from drlayers._layers import pipeline

SAMPLES, RADIUS, PROBE = returns(3, 8, 3), double(0.02), double([1.0, -2.0, 0.5])


FULLGRAPH = bool(torch.__version__ >= "2.13")


def close(found, wanted):
    assert_close(found, wanted, rtol=1e-4, atol=1e-5)


def learner(**options):
    ambiguity = dr.LinearCRSO(0.02, 1.3, learn=("radius", "gamma"))
    return portfolio(ambiguity, dr.Constraints(upper=0.8), smoothing=0.01, **options)


@pytest.fixture
def model(backend):
    layer = portfolio("wasserstein", smoothing=0.01, backend=backend)

    def outputs(samples, radius):
        solution = layer.solve(samples, radius=radius)
        return torch.cat([solution.decision, solution.value[..., None]], -1)

    return outputs


def test_every_way_to_a_jacobian(model):
    inputs = SAMPLES[:2], RADIUS
    wanted = jacobian(model, inputs)
    close(func.jacrev(model, (0, 1))(*inputs), wanted)
    close(func.jacfwd(model, (0, 1))(*inputs), wanted)
    close(jacobian(model, inputs, vectorize=True), wanted)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(model(inputs[0], forward_ad.make_dual(RADIUS, double(2.0)))).tangent
    close(tangent, 2 * wanted[1])
    close(func.vjp(model, *inputs)[1](torch.ones(2, 4).double()), tuple(each.sum((0, 1)) for each in wanted))


def test_gradients_for_each_sample(model):
    wanted = [jacobian(model, (each, RADIUS)) for each in SAMPLES]
    for transform in (func.jacrev, func.jacfwd):
        found = func.vmap(transform(model, (0, 1)), (2, None))(SAMPLES.movedim(0, 2), RADIUS)
        close(found, tuple(map(torch.stack, zip(*wanted, strict=True))))
    whole = func.grad(lambda radius: func.vmap(model, (0, None))(SAMPLES, radius).sum())(RADIUS)
    close(whole, sum(each[1].sum() for each in wanted))


def test_a_vmap_is_one_solve(monkeypatch):
    layer, batches, solve = portfolio("linear"), [], pipeline._solve_batch
    monkeypatch.setattr(pipeline, "_solve_batch", lambda *given: batches.append(given[1].shape) or solve(*given))
    uppers = double([0.4, 0.5, 0.9])  # as many as there are assets
    found = func.vmap(lambda upper: func.vmap(lambda samples: layer(samples, upper=upper))(SAMPLES[:2]))(uppers)
    assert batches == [(3, 2)]
    close(found, layer(SAMPLES[:2], upper=uppers[:, None, None]))
    prices = func.vmap(lambda samples: layer.solve(samples).multipliers["sigma0"])(SAMPLES)
    close(prices, layer.solve(SAMPLES).multipliers["sigma0"])


class Stretch(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.ones(3).double())

    def forward(self, samples, weights):
        stretched = samples * self.scale
        return dr.Estimate(stretched, covariance=stretched.mT @ stretched / 4)


@pytest.mark.parametrize("estimator", [None, dr.Estimator(learn=("mean_shrinkage",)), Stretch()], ids=type)
def test_an_ensemble_of_stacked_parameters(estimator):
    layers = [learner(estimator=copy.deepcopy(estimator)) for _ in range(2)]
    with torch.no_grad():
        for parameter in layers[1].parameters():
            parameter += 0.3

    def loss(parameters, buffers):
        return (func.functional_call(layers[0], (parameters, buffers), SAMPLES) @ PROBE).sum()

    found = func.vmap(func.grad(loss))(*func.stack_module_state(layers))
    for place, layer in enumerate(layers):
        (layer(SAMPLES) @ PROBE).sum().backward()
        close(
            {name: each[place] for name, each in found.items()},
            {name: each.grad for name, each in layer.named_parameters()},
        )


@pytest.mark.parametrize("method", ["nominal_loss", "robust_loss"])
def test_the_losses_of_a_decision(method):
    layer = learner()

    def loss(weights):
        return getattr(layer, method)(weights, SAMPLES)

    weights = normal(3).softmax(0)
    wanted = jacobian(loss, weights)
    close(func.jacrev(loss)(weights), wanted)
    close(func.jacfwd(loss)(weights), wanted)
    close(jacobian(torch.compile(loss, backend="aot_eager", fullgraph=FULLGRAPH), weights), wanted)


@pytest.mark.parametrize(("compiler", "backend"), [("aot_eager", "cvxpylayers"), ("inductor", "torch")])
def test_one_graph_for_any_values_and_batch_size(compiler, backend):
    torch.compiler.reset()
    layer = learner(backend=backend)

    def loss(samples):
        return ((layer(2 * samples) + layer(samples, upper=0.5)) @ PROBE).sum()

    compiled = torch.compile(loss, backend=compiler, fullgraph=FULLGRAPH)
    for step, count in enumerate((2, 4, 5)):
        samples = returns(count, 8, 3, seed=step).requires_grad_()
        torch._dynamo.maybe_mark_dynamic(samples, 0)
        layer.ambiguity.radius, inputs = 0.01 * (1 + step), [samples, *layer.parameters()]
        with torch._dynamo.config.patch(error_on_recompile=FULLGRAPH and step > 0):
            close(*(torch.autograd.grad(each(samples), inputs) for each in (compiled, loss)))


def test_a_compiled_decision_of_another_size_and_a_whole_solution():
    loss = dr.PiecewiseAffine(slope=normal(2, 3, 2))
    layer = dr.RobustDecision(dr.Wasserstein(0.01), loss, dr.Constraints(lower=0, budget=1))
    close(torch.compile(layer, backend="aot_eager", fullgraph=FULLGRAPH)(SAMPLES), layer(SAMPLES))
    close(torch.compile(lambda data: layer.solve(data).value, backend="aot_eager")(SAMPLES), layer.solve(SAMPLES).value)


@pytest.mark.parametrize(
    "transform",
    [
        func.jacrev,
        func.jacfwd,
        func.vmap,
        lambda function: torch.compile(function, backend="aot_eager", fullgraph=FULLGRAPH),
    ],
    ids=["jacrev", "jacfwd", "vmap", "compile"],
)
@pytest.mark.parametrize("arguments", [{"radius": -1.0}, {"upper": 0.1}], ids=str)
def test_errors_are_the_same_under_a_transform(transform, arguments):
    layer = portfolio("wasserstein")
    with pytest.raises(dr.InputError) as outside:
        layer(SAMPLES, **arguments)
    with pytest.raises(type(outside.value)) as inside:
        transform(lambda samples: layer(samples, **arguments))(SAMPLES)
    assert str(inside.value) == str(outside.value)


def test_a_mapped_dimension_is_never_taken_for_the_samples():
    with pytest.raises(dr.InputError, match=r"returns must have shape .* has shape \(3,\)"):
        func.vmap(portfolio("wasserstein"))(SAMPLES[0])


def test_second_derivatives_are_refused_by_name(model):
    def scalar(radius):
        return model(SAMPLES[0], radius)[0]

    for outer in (func.jacrev, func.jacfwd):
        for inner in (func.jacrev, func.jacfwd):
            with pytest.raises(NotImplementedError, match="second derivatives"):
                outer(inner(scalar))(RADIUS)
    radius = RADIUS.clone().requires_grad_()
    with pytest.raises(NotImplementedError, match="double backward"):
        torch.autograd.grad(scalar(radius), radius, create_graph=True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_tracing_is_refused_by_name():
    for trace in (torch.jit.trace, torch.export.export)[: 1 + hasattr(torch.compiler, "is_exporting")]:
        with pytest.raises(NotImplementedError, match="does not support torch.jit.trace or torch.export"):
            trace(learner(), (SAMPLES,))


def test_a_parameter_that_a_transform_would_miss_is_refused():
    layer = portfolio("wasserstein")
    layer.ambiguity.extra = torch.nn.Parameter(torch.ones(1))
    with pytest.raises(NotImplementedError, match="parameter extra"):
        func.vmap(layer)(SAMPLES)
