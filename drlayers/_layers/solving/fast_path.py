"""Solving small problems on the usual path, where the work around the solver would otherwise cost the most.

With native code the whole path is one recording. Without it, the path's conditions are read from the device together.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..._assumptions import Deferred, Unusual, assuming
from ..._backends import interior
from ..._backends.interior.batching import needs_second_solve
from ..._backends.interior.dispatch import choose_executor
from ..._backends.interior.native.executors import Executor
from ..._backends.interior.native.whole_call import replay_call
from ..._backends.interior.routes import MOST_NATIVE_BYTES
from ..._backends.settings import Settings
from ..._backends.threads import SMALL_SAMPLES, limit_assembly_threads
from ..._errors import InputError, SolverError
from ..._problem.ambiguity.base import SMOOTHING
from ..._problem.component import Component
from ..._problem.lowered import Lowered, LoweredConstraints, Pieces
from ..._problem.padding import blank_absent_samples
from ..._records import map_tensors, put, select
from ..arguments.call import Call
from ..building.statement import Model
from .outcome import Result, solve_call

_PLAIN = (bool, int, float, str, type(None), Lowered, Pieces)
# These attributes have done their work once a call's arguments are collected.
_NOT_OPTIONS = {*vars(Component()), "domains", "certain", "benchmark"}
_BUILT_IN = f"{__package__.partition('.')[0]}._problem."


@dataclass(frozen=True)
class Outline:
    """All that a recording knows of a set, a loss or constraints. It is also the recording's key, so none is stale.

    It is no tuple, so the searches for a call's tensors pass it by.
    """

    kind: type[nn.Module]
    options: tuple[tuple[str, Any], ...]

    @staticmethod
    def of(part: nn.Module) -> "Outline | None":
        """None for a user's own class, which may depend on anything."""
        options = {name: each for name, each in (vars(part) | part._modules).items() if name not in _NOT_OPTIONS}
        for name, child in part._modules.items():
            inner = [Outline.of(each) for each in (child if isinstance(child, nn.ModuleList) else [child]) if each]
            if not all(inner):
                return None
            options[name] = inner[0] if isinstance(child, Component) else tuple(inner)
        plain = all(type(each) in _PLAIN or name in part._modules for name, each in options.items())
        return Outline(type(part), tuple(options.items())) if plain and _BUILT_IN in type(part).__module__ else None

    def build(self) -> Any:
        part = object.__new__(self.kind)
        vars(part).update({name: _build(each) for name, each in self.options})
        return part


def _build(option: Any) -> Any:
    if isinstance(option, Outline):
        return option.build()
    return tuple(map(_build, option)) if isinstance(option, tuple) else option


def solve_fast(model: Model, call: Call, settings: Settings, earlier: Any) -> Result | None:
    """None if the call must be solved in the normal way. That is also the way to every error's full message."""
    (batch, count, size), outlines = call.samples.shape, tuple(map(Outline.of, model))
    if settings.backend != "torch" or not batch or max(count, size) * size > SMALL_SAMPLES or not all(outlines):
        return None
    if model.ambiguity._count_boxes(count) > 1:  # a menu's length depends on the data
        return None
    with (
        suppress(Unusual, InputError, SolverError, torch.linalg.LinAlgError),
        limit_assembly_threads(call.samples, settings),
    ):
        if not (executor := choose_executor(call.samples, settings)):
            with assuming(Deferred()):
                return solve_call(model, call, settings, earlier)
        if not needs_second_solve(settings):
            return _replay(executor, outlines, model, call, settings, earlier)
    return None


def _replay(
    executor: Executor, outlines: Any, model: Model, call: Call, settings: Settings, earlier: Any
) -> Result | None:
    samples, weights = call.samples, call.weights
    if (extra := interior.count_padding(samples.shape[1])) and not _has_rows_by_sample(model):
        weights = pad(weights, (0, extra))
        samples = blank_absent_samples(pad(samples, (0, 0, 0, extra)), weights)
    known = call.values | model.ambiguity._precompute(call.values, samples, weights, settings.smoothing > 0)
    values = *known.items(), (SMOOTHING, torch.full_like(weights[:, 0], settings.smoothing))
    budget = min(settings.memory_budget, MOST_NATIVE_BYTES)
    recorded = settings._replace(smoothing=float(settings.smoothing > 0), memory_budget=budget)
    given = outlines, recorded, samples, weights, values, call.absent, tuple(call.rounding.items()), earlier
    if not (found := replay_call(executor, _solve_outlined, *given)):
        return None
    result, usual = found[0]._replace(route=executor.name), found[1]
    if not len(others := (~usual).nonzero()[:, 0]):
        return result
    if len(others) == len(usual):
        return None
    rest = solve_call(model, call.subset(others), settings, select(earlier, others))
    merged = put(result._replace(state=None), others, rest)
    return merged._replace(state=map_tensors(lambda part: part.index_fill(0, others, torch.nan), result.state))


def _has_rows_by_sample(model: Model) -> bool:
    rules = model.constraints
    return isinstance(rules, LoweredConstraints) and any(loss.by_sample for loss in rules.source.losses)


def _solve_outlined(
    outlines: tuple[Outline, ...],
    settings: Settings,
    samples: Tensor,
    weights: Tensor,
    values: tuple[tuple[str, Tensor], ...],
    absent: Tensor | None,
    rounding: tuple[tuple[str, float], ...],
    earlier: Any,
) -> Result:
    call = Call(samples, weights, dict(values), samples.shape[:1], samples.dtype, samples.device, None)
    model = Model(*(outline.build() for outline in outlines))
    return solve_call(model, call._replace(absent=absent, rounding=dict(rounding)), settings, earlier)
