"""Adding to a batch of the stress run: a quadratic cost, limits, many terms, certain columns, a benchmark or a cone."""

from typing import Any

import numpy as np

from .cases import LIMITS, OF_LOSSES, Array, Batch, draw_set, pick
from .layers import solve, worst_loss
from .limits import ORDER_LIMITS, draw_limits

TERMS = (2, 3, 12, 30)


def extend(batch: Batch, seed: int, index: int) -> Batch:
    """With one addition, and now and then more."""
    random = np.random.default_rng([seed, index, 2])
    additions = [_add_terms, _add_benchmark, _add_certain, _add_quadratic, _add_limits]
    chosen = pick(random, [*additions, _add_limits])
    for add in additions:
        if add is chosen or random.random() < 0.15:
            batch = add(random, batch)
    return _add_ball(random, batch) if not batch.risks and random.random() < 0.2 else batch


def _add_ball(random: np.random.Generator, batch: Batch) -> Batch:
    """A second-order cone on the decision. The batch shares its radius, which each shortest decision meets."""
    (count, _, size), batch = batch.arguments["samples"].shape, batch._replace(sizes=np.ones(len(batch.sizes)))
    shortest = batch.arguments | {"quadratic": np.tile(1e4 * np.eye(size), (count, 1, 1))}
    lengths = solve(batch._replace(smoothing=0.0), shortest, {}).decision.norm(dim=1)
    return _add_trait(batch, "ball", ball=np.full(count, float(lengths.max()) + 10 ** random.uniform(-3, -1)))


def _add_trait(batch: Batch, trait: str, **arguments: Array) -> Batch:
    return batch._replace(arguments=batch.arguments | arguments, traits=[f"{each}, {trait}" for each in batch.traits])


def _add_terms(random: np.random.Generator, batch: Batch) -> Batch:
    """A new loss on the same kind of data, with as many columns as the set allows."""
    samples, separates = batch.arguments["samples"], batch.ambiguity not in ("LinearCRSO", "Moment")
    separates &= not (finite := "rank_order" in batch.options)
    size, loss = pick(random, TERMS if separates else TERMS[:2]), pick(random, ["Newsvendor", "SumOfMaxima"])
    columns = [random.permutation(samples[..., random.integers(samples.shape[2])], axis=1) for _ in range(size)]
    samples = np.stack(columns, 2) * 10 ** random.uniform(-1, 0, size)
    if loss == "Newsvendor":
        samples = samples - samples.min(1, keepdims=True) + 1e-6
        samples = samples / samples.mean(1).sum(1)[:, None, None]
        costs = 10 ** random.uniform(-1, 1, (2, len(samples), size))
        limits, own = pick(random, ORDER_LIMITS), {"holding": costs[0], "backorder": costs[1]}
    else:
        limits, shape = pick(random, ["long only", "band", "costs"]), (len(samples), size, 2)
        spread = samples.std(1).mean(1)[:, None, None]
        own = {"slope": random.standard_normal((*shape, size)), "slope_offset": random.standard_normal(shape)}
        own |= {"intercept": random.standard_normal((*shape, size)) * spread[..., None]}
        own |= {"intercept_offset": random.standard_normal(shape) * spread}
    options, arguments = draw_set(random, batch.ambiguity, samples)
    options |= {"norm": options["order"]} if "order" in options and separates else batch.options if finite else {}
    arguments |= own | draw_limits(random, limits, samples)
    arguments |= {"samples": samples, "sample_weights": batch.arguments["sample_weights"]}
    return _add_trait(batch._replace(options=options, loss=loss, limits=limits, arguments=arguments), f"{size} terms")


def _add_benchmark(random: np.random.Generator, batch: Batch) -> Batch:
    """The last column becomes a mix of the others, exactly or with what was there as noise."""
    samples = batch.arguments["samples"].copy()
    count, size = len(samples), samples.shape[2]
    if batch.loss not in ("MeanCVaR", "CVaR", "PiecewiseUtility") or size < 3 or "support_lower" in batch.arguments:
        return batch
    mix = random.dirichlet(np.ones(size - 1), count)[..., None]
    samples[..., -1:] = samples[..., :-1] @ mix + samples[..., -1:] * random.choice([0, 1e-3, 0.3], (count, 1, 1))
    kept = {name: each for name, each in batch.arguments.items() if name not in LIMITS}
    limits = pick(random, ["band", "costs"])
    batch = batch._replace(limits=limits, arguments=kept | draw_limits(random, limits, samples), sizes=np.ones(count))
    return _add_trait(batch, "benchmark", samples=samples, benchmark=np.tile(np.arange(size) == size - 1, (count, 1)))


def _add_certain(random: np.random.Generator, batch: Batch) -> Batch:
    count, _, size = batch.arguments["samples"].shape
    if "norm" not in batch.options or size == 1:
        return batch
    certain = random.permuted(np.arange(size) < random.integers(1, size, (count, 1)), axis=1)
    gamma = {"gamma": batch.arguments["gamma"].clip(1.0001)} if "gamma" in batch.arguments else {}  # one is refused
    return _add_trait(batch, "certain", certain=certain, **gamma)


def _add_quadratic(random: np.random.Generator, batch: Batch) -> Batch:
    samples = batch.arguments["samples"]
    count, _, size = samples.shape
    roots = random.standard_normal((count, size, pick(random, [1, size]))) * (random.random((count, size, 1)) < 0.9)
    scales = samples.std(1).mean(1) * 10 ** random.uniform(-4, 3, count)
    return _add_trait(batch, "quadratic", quadratic=roots @ roots.transpose(0, 2, 1) * scales[:, None, None])


def _add_limits(random: np.random.Generator, batch: Batch) -> Batch:
    """Each bound is a little above the risk of one decision, which lies between the best one and a safe one."""
    samples = batch.arguments["samples"]
    if batch.ambiguity == "RankCRSO" and batch.smoothing:  # which would enlarge the boxes, and so break the limits
        batch = _add_trait(batch, "weights made equal", sample_weights=np.full(samples.shape[:2], 1 / samples.shape[1]))
    (count, _, size), spread = samples.shape, samples.std(1).mean(1)
    spread = np.where(spread > 1e-9, spread, np.abs(samples).mean((1, 2)) + ~samples.any((1, 2)))
    own: dict[str, dict[str, Any]] = {
        "CVaR": {"loss_alpha": 10 ** random.uniform(-2, 0, count)},
        "MeanCVaR": {"loss_c": np.zeros(count), "loss_alpha": np.full(count, 0.2)},
        "PiecewiseAffine": {
            "loss_slope": random.standard_normal((count, 2, size, size)),
            "loss_intercept": random.standard_normal((count, 2, size)) * spread[:, None, None],
            "alpha": np.where(random.random(count) < 0.1, 1.0, 10 ** random.uniform(-1.5, 0, count)),
        },
        "Newsvendor": {
            "loss_holding": np.zeros((count, size)),
            "loss_backorder": random.uniform(0.5, 2, (count, size)),
        },
    }
    kinds = ["Newsvendor"] if batch.loss == "Newsvendor" else ["CVaR", "MeanCVaR", "PiecewiseAffine"]
    risks = tuple(pick(random, kinds) for _ in range(pick(random, [1, 1, 2])))
    plain = batch._replace(smoothing=0.0, sizes=np.ones(count))
    best, safe = (
        solve(each, each.arguments, {}).decision.numpy() for each in (plain, _swap_loss(plain, risks[0], own))
    )
    decision, arguments = safe + (best - safe) * random.uniform(0, 1, (count, 1)) ** 2, dict[str, Array]()
    for place, kind in enumerate(risks):
        margin = spread * 10 ** np.where(
            random.random(count) < 0.1, random.uniform(0, 9, count), random.uniform(-3, 0, count)
        )
        bound = worst_loss(_swap_loss(plain, kind, own), decision) + margin * (1 + 10 * batch.smoothing)
        bound = np.where(np.isnan(bound), -1e3 * spread, bound)  # so that a failure here counts as one
        arguments |= {f"risk_{place}_{name}": each for name, each in (own[kind] | {"bound": bound}).items()}
    return _add_trait(batch._replace(risks=risks), f"limits on {' and '.join(risks)}", **arguments)


def _swap_loss(batch: Batch, kind: str, own: dict[str, dict[str, Any]]) -> Batch:
    """The batch with a limit's loss in place of its own, and no costs. A chance constraint's CVaR is written out."""
    left_out = {*OF_LOSSES, "cost", "quadratic", "benchmark"}
    kept = {name: each for name, each in batch.arguments.items() if name not in left_out}
    if "benchmark" in batch.arguments:
        kept["upper"] = np.where(batch.arguments["benchmark"], 0.0, kept.get("upper", np.inf))
    arguments, options = {name[5:]: each for name, each in own[kind].items() if name != "alpha"}, {}
    if "alpha" in own[kind]:
        alpha, widths = own[kind]["alpha"].clip(max=1 - 1e-4)[:, None, None], [(0, 0), (1, 0), (0, 0), (0, 1)]
        intercept = np.pad(arguments["intercept"] / alpha, [*widths[:2], widths[3]])
        intercept[:, :1, -1:], intercept[:, 1:, -1:] = 1, 1 - 1 / alpha
        arguments = {"slope": np.pad(arguments["slope"] / alpha[..., None], widths), "intercept": intercept}
        options = {"auxiliary": 1}
    return batch._replace(loss=kind, arguments=kept | arguments, loss_options=options)
