"""What a layer does with plain tensors: build the call, apply the estimator, solve, and shape the results."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._backends.guards import hide_from_compiler, refuse_transforms
from .._backends.settings import Settings
from .._errors import InputError
from .._problem.ambiguity.empirical import Empirical
from .._problem.lowered import NUMBERS, LoweredConstraints
from .._solution import Resume, Solution, Status, WorstCase
from .._types import Numeric
from .arguments import memory
from .arguments.call import Call
from .arguments.collecting import build_call, collect_domains, list_layer_parts
from .arguments.estimation import apply_estimator
from .arguments.mistakes import put_oldest_first, warn_of_pooled_outcomes, warn_of_prices
from .arguments.options import read_settings
from .arguments.warm_start import prepare_warm_start
from .base import Layer
from .blueprints import snapshot
from .building.assembly import Assembler
from .building.statement import Model, evaluate_costs
from .results.worst_case import build_worst_case, merge_atoms
from .solving.fast_path import solve_fast
from .solving.outcome import Result, solve_call, solve_with_rescaling
from .solving.splitting import find_present, solve_in_parts, solve_unpadded
from .variants import apply_risk_argument

MOST_SMALL_ENTRIES, MOST_SMALL_LIMITS = 64, 8


def _prepare(
    layer: Layer,
    samples: Any,
    sample_weights: Any,
    arguments: dict[str, Any],
    wants_atoms: bool = False,
    **decisions: Numeric,
) -> tuple[Model, Call, Settings]:
    """The call is as the ambiguity set sees it, after any estimator."""
    if layer.estimator is not None:
        samples, sample_weights = put_oldest_first(layer, samples, sample_weights)
    settings, call = read_settings(layer), build_call(layer, samples, sample_weights, arguments, **decisions)
    if layer._data_name == "returns":
        warn_of_prices(call)
    if call.samples.shape[2] >= memory.SLOW_TO_BUILD:
        memory.refuse_early(call, layer.ambiguity, layer.loss, layer.estimator, settings)
    model, call = layer._lower(apply_estimator(call, layer.estimator, layer.ambiguity), settings, wants_atoms)
    return model, call, _settle_backend(model, call, settings)


def _settle_backend(model: Model, call: Call, settings: Settings) -> Settings:
    """A small call is sure to take the torch back end, which its program need not be built to tell."""
    if settings.backend != "auto" or model.constraints._needs_cone_solver():
        return settings
    sizes = [size for name, each in call.values.items() if name != NUMBERS for size in each.shape[1:]]
    small = max(call.samples.shape[2], model.constraints._measure(), *sizes) <= MOST_SMALL_ENTRIES
    small &= len(model.constraints._name_limits()) <= MOST_SMALL_LIMITS
    return (
        settings._replace(backend="torch")
        if small and not model.ambiguity._writes_rows(call.values, False)
        else settings
    )


@memory.explain_out_of_memory()
def solve(
    layer: Layer, samples: Numeric, sample_weights: Any, warm_start: object, arguments: dict[str, Any]
) -> Solution:
    model, call, settings = _prepare(layer, samples, sample_weights, arguments)
    result = None
    if settings.smoothing and (present := find_present(call, settings, model.constraints)):
        domains = collect_domains(list_layer_parts(layer))
        with suppress(InputError):  # the whole call then gives the error, with its places in the whole
            result = solve_unpadded(lambda part: _solve_batch(model, part, settings), call, domains, present)
    result = result or _solve_batch(model, call, settings, prepare_warm_start(warm_start, call, settings))
    return Solution(
        decision=call.unflatten(result.decision),
        value=call.unflatten(result.value),
        converged=call.unflatten(result.status == Status.SOLVED),
        status=call.unflatten(result.status),
        gap=call.unflatten(result.gap),
        iterations=call.unflatten(result.iterations),
        multipliers={name: call.unflatten(multiplier) for name, multiplier in result.multipliers},
        backend=result.backend,
        labels=call.columns if model.loss.per_column else None,
        native=result.route != "tensor",
        _resume=result.state and Resume(result.state, tuple(call.samples.shape[1:])),
        route=result.route if result.backend == "torch" else None,
    )


def _solve_batch(model: Model, call: Call, settings: Settings, earlier: Any = None) -> Result:
    if len(call.samples) > (fitting := memory.count_fitting(call, model.ambiguity, settings)):
        model = Model._make(map(snapshot, model))  # the backward pass solves each part again
        return solve_in_parts(lambda part, state: _solve_batch(model, part, settings, state), call, earlier, fitting)
    return solve_fast(model, call, settings, earlier) or solve_call(model, call, settings, earlier)


@memory.explain_out_of_memory()
def evaluate_decision(
    layer: Layer, decision: Numeric, samples: Numeric, sample_weights: Any, arguments: dict[str, Any]
) -> Tensor:
    """Its worst expected loss, with its costs."""
    model, call, settings = _prepare(layer, samples, sample_weights, arguments, decision=decision)
    if isinstance(model.ambiguity, Empirical):
        warn_of_pooled_outcomes(decision, samples)
    if NUMBERS in call.values:
        return call.unflatten(evaluate_lowered(model, call, settings))
    cost = evaluate_costs(model, call, fixed := call.values["decision"])
    if isinstance(model.ambiguity, Empirical) and model.loss.has_closed_form():
        repeated = fixed[:, None].expand(-1, call.samples.shape[1], -1)
        return call.unflatten(model.loss.expected(call.values, repeated, call.samples, call.weights) + cost)
    attempt = solve_with_rescaling(Assembler(call, *model, fixed=fixed), settings._replace(smoothing=0.0))
    return call.unflatten(attempt.value + cost)


def evaluate_lowered(model: Model, call: Call, settings: Settings) -> Tensor:
    """The loss of a problem in cvxpy whose decision is among its numbers. Often nothing is left to solve."""
    assert isinstance(model.constraints, LoweredConstraints)
    if (source := model.constraints.source).is_constant():
        return source.losses[0].constant.values(call.values[NUMBERS])[:, 0]
    exact = _settle_backend(model, call, settings._replace(smoothing=0.0))
    return source.sign * _solve_batch(model, call, exact).value


@hide_from_compiler
@torch.no_grad()
@memory.explain_out_of_memory()
def find_worst_case(
    layer: Layer,
    samples: Numeric,
    sample_weights: Any,
    decisions: dict[str, Numeric | None],
    n_point: bool,
    arguments: dict[str, Any],
) -> WorstCase:
    refuse_transforms("worst_case")
    layer, arguments = apply_risk_argument(layer, arguments)
    given = {name: each for name, each in decisions.items() if each is not None}
    model, call, settings = _prepare(layer, samples, sample_weights, arguments, True, **given)
    if len(call.samples) == 0:
        empty = call.samples[..., 0]
        return WorstCase(*map(call.unflatten, (call.samples, empty, empty.long(), empty.sum(1))))
    exact, fixed, first = settings._replace(smoothing=0.0), call.values.get("weights"), None
    if fixed is None and model.constraints._needs_cone_solver():  # the solve that gives a plan takes no other cones
        fixed = (first := solve_with_rescaling(Assembler(call, *model), exact)).decision
    attempt = solve_with_rescaling(Assembler(call, *model, wants_atoms=True, fixed=fixed), exact)
    assembly, answer, plan = attempt.assembly, attempt.answer, attempt.plan
    if first:
        answer = answer._replace(status=first.answer.status.maximum(answer.status))
    assert plan
    plan = merge_atoms(call, assembly, answer, plan) if n_point else plan
    return build_worst_case(call, assembly, answer, plan, model)
