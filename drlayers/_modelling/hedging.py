"""How an expression with risks meets its adversary: as pieces, as terms, in a closed form, or sample by sample."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._problem.program.sparse import Places
from .closed_forms import find_steepest_gains, read_closed_form
from .language import Holds, Unsupported, quote
from .reader import ReweighingReader
from .scope import Scope
from .symbols import Kind, Symbols, TooManyPieces
from .table import Array, Table, group_by_owner

# Up to the first, pieces are the fastest form. Past the second they are refused.
FEW_PIECES, MOST_PIECES = 64, 4096
LEAST_HINGES = 4  # from which a term for each is faster
_SMOOTH = (
    "Under Empirical and Divergence any convex loss works. A Wasserstein ball without a support also takes logistic "
    "and Huber losses at order=1, the mean square of one affine form at order=2, and one risk of any convex function "
    "of one affine form at order=math.inf."
)
_BARE = "Under Empirical, any convex constraint may hold at each sample."
_FEWER = (
    "Empirical and Divergence take any number, as does Wasserstein with order=1, norm=1 and no support. So do "
    "Wasserstein and RankCRSO with order == norm, if each maximum depends on one coordinate and no cvar or maximum "
    "encloses their sum."
)


class Loss(NamedTuple):
    pieces: Table
    terms: bool  # whether they are each coordinate's in turn
    constant: Table  # which they leave out
    samples: Array | None = None  # that take the place of the call's, and stay where they are
    by_sample: Table | None = None  # a row for each sample, whose mean is among the pieces


class Hedged(NamedTuple):
    """Each entry of an expression is the largest of its certain rows and its losses' worst means, plus its squares."""

    rows: Table
    owners: Places
    losses: list[tuple[Loss, int]]
    squares: Table


def hedge(scope: Scope, expression: Any, is_objective: bool = False) -> Hedged:
    setting, holds = scope.setting, scope.survey(expression)
    has_closed_forms = setting.ball and not setting.ball.walls and not (setting.wants_atoms and is_objective)
    averages = setting.rests and not setting.reweighs
    if averages and (setting.given or holds & (Holds.RECOURSE | Holds.NESTING)):
        return _split(scope, scope.sampled._take_mean(scope.sampled.read(expression, 1)).table, is_objective, 1)
    if Holds.NESTING in holds:
        raise InputError(f"{quote(expression)} has a risk inside a risk, which only Empirical takes.")

    def as_pieces(most: int) -> Hedged:
        return _split(scope, scope.symbolic.read(expression, 1).table, is_objective, most)

    if is_objective and scope.is_only_risk and not setting.wants_atoms and (averages or has_closed_forms):
        with suppress(Unsupported):
            return _split_hinges(scope, scope.symbolic.read(expression, 1).table)
    if (setting.rests or has_closed_forms) and Holds.RECOURSE not in holds:
        with suppress(Unsupported):
            return as_pieces(FEW_PIECES)
    if setting.reweighs:
        return _split_samples(scope, expression, is_objective)
    if setting.rests:
        return _split(scope, scope.sampled.read(expression, 1).table, is_objective, 1)
    if has_closed_forms and Holds.RISK in holds:
        with suppress(Unsupported):
            return _split(scope, read_closed_form(scope, expression, MOST_PIECES).table, is_objective, 1)
    try:
        return as_pieces(MOST_PIECES)
    except Unsupported as error:
        raise explain(error, scope, expression) from None


def explain(error: Unsupported, scope: Scope, node: Any, bare: bool = False) -> Unsupported:
    if isinstance(error, TooManyPieces):
        return TooManyPieces(
            f"Under this {scope.setting.name}, {quote(node)} has over {MOST_PIECES} pieces. {_BARE if bare else _FEWER}"
        )
    return Unsupported(f"{error} {_BARE if bare else _SMOOTH}")


def _split(scope: Scope, table: Table, is_objective: bool, most: int) -> Hedged:
    """A maximum of risks lets each option have an adversary of its own, as the order of two maxima does not matter."""
    symbols = scope.symbols
    squared = (symbols.kinds(table) == Kind.SQUARES) & is_objective
    rows, owners = symbols.expand(table.where(~squared), Kind.RISK_MAXIMUM, most)
    uncertain = (
        rows.count((rows.outcomes > 0) | np.isin(symbols.kinds(rows), (Kind.OUTCOME_MAXIMUM, Kind.THRESHOLD))) > 0
    )
    losses = [(_write_loss(scope, rows.take(np.array([row])), most), owners[row]) for row in np.flatnonzero(uncertain)]
    return Hedged(rows.take(np.flatnonzero(~uncertain)), owners[~uncertain], losses, table.where(squared))


def _split_samples(scope: Scope, expression: Any, is_objective: bool) -> Hedged:
    """With a row for each sample in each loss."""
    symbols = scope.symbols

    def read() -> tuple[Table, Places, Table, Places]:
        reader = ReweighingReader(scope.leaves, scope.read_samples_with({}))
        try:
            table = reader.read(expression, 1).table
        except Unsupported as error:
            raise Unsupported(
                f"{error} Under {scope.setting.name}, risks may be added and their maximum taken."
            ) from None
        squared = (symbols.kinds(table) == Kind.SQUARES) & (table.outcomes == 0) & is_objective
        return *symbols.expand(table.where(~squared), Kind.RISK_MAXIMUM), table.where(squared), reader.thresholds

    rows, owners, squares, thresholds = read()
    uncertain, own = rows.count(rows.outcomes > 0) > 0, rows.where(np.isin(rows.variables, thresholds))
    # Each adversary needs a threshold of its own, so a CVaR that several rows share is read anew for each.
    shared = len(np.unique(own.variables)) < np.unique([own.variables, own.rows], axis=1).shape[1]
    losses = []
    for place in np.flatnonzero(uncertain):
        row = (read()[0] if shared else rows).take(np.array([place]))
        own = row.where(row.outcomes > 0)
        by_sample = own.change(scope.weights.copies, rows=own.outcomes - 1, outcomes=0)
        whole = row.where(row.outcomes == 0) + scope.sampled._take_mean(Array(by_sample, ())).table
        loss = Loss(whole.where(whole.variables > 0), False, whole.where(whole.variables == 0), by_sample=by_sample)
        losses.append((loss, owners[place]))
    return Hedged(rows.take(np.flatnonzero(~uncertain)), owners[~uncertain], losses, squares)


def _split_hinges(scope: Scope, row: Table) -> Hedged:
    """A sum of maxima of two options is a sum of terms, in the differences of those options' slopes times the outcome.

    That needs differences without variables, and samples that stay where they are, as they do for a closed form.
    """
    symbols, ball, kinds = scope.symbols, scope.setting.ball, scope.symbols.kinds(row)
    hinges, places = np.unique(row.variables[kinds == Kind.OUTCOME_MAXIMUM], return_inverse=True)
    if len(hinges) < LEAST_HINGES or (ball and ball.order != 1) or Kind.RISK_MAXIMUM in kinds:
        raise Unsupported
    squares, rest = row.where(kinds == Kind.SQUARES), row.where(~np.isin(kinds, (Kind.SQUARES, Kind.OUTCOME_MAXIMUM)))
    options, owners = symbols.expand(
        row.where(kinds == Kind.OUTCOME_MAXIMUM).change(len(hinges), rows=places), Kind.OUTCOME_MAXIMUM, 2
    )
    if len(owners) != 2 * len(hinges):
        raise Unsupported
    slopes = scope.read_slopes(options).reshape((len(hinges), 2, scope.size))
    first, second = (slopes.pick(slopes.places[:, place]) for place in (0, 1))
    if not (second - first).is_known():
        raise Unsupported
    mean = scope.sampled._take_mean(scope.samples)
    cost = symbols.times(first.lines(0).sum_last() + scope.read_slopes(rest), mean).sum_last().table
    cost += rest.where(rest.outcomes == 0) + (
        find_steepest_gains(scope, row, MOST_PIECES).table if ball else Table.zeros(1)
    )
    pieces = options.where(options.outcomes == 0) + Table.of(options.size, np.arange(1, options.size, 2), outcomes=1)
    pieces = _add_to_terms(symbols, pieces, owners, cost.where(cost.variables > 0))
    samples = symbols.matmul(scope.samples.reshape((1, scope.size)), (second - first).lines(0))
    loss = Loss(pieces, True, cost.where(cost.variables == 0), samples.reshape((len(hinges),)))
    return Hedged(Table.zeros(0), owners[:0], [(loss, 0)], squares)


def _write_loss(scope: Scope, row: Table, most: int) -> Loss:
    symbols, constant = scope.symbols, (row.outcomes == 0) & (row.variables == 0)
    row, offset = row.where(~constant), row.where(constant)
    lowest, highest = symbols.find_coordinates(row)
    curved = (symbols.kinds(row) == Kind.OUTCOME_MAXIMUM) & (highest > 0)
    if scope.setting.separates and (lowest == highest)[curved].all() and len(np.unique(highest[curved])) > 1:
        return Loss(_write_terms(symbols, row, highest, scope.size, most), True, offset)
    return Loss(symbols.expand(row, Kind.OUTCOME_MAXIMUM, most)[0], False, offset)


def _write_terms(symbols: Symbols, row: Table, coordinates: Places, size: int, most: int) -> Table:
    plain = (row.outcomes == 0) & (symbols.kinds(row) != Kind.OUTCOME_MAXIMUM)
    terms = row.where(~plain).change(size, rows=np.maximum(coordinates[~plain] - 1, 0))
    pieces, owners = symbols.expand(terms, Kind.OUTCOME_MAXIMUM, most)
    pieces = _add_to_terms(symbols, pieces, owners, row.where(plain))
    return pieces.change(outcomes=pieces.outcomes > 0).take(group_by_owner(owners).ravel())


def _add_to_terms(symbols: Symbols, pieces: Table, owners: Places, cost: Table) -> Table:
    """Each variable's cost joins a term that sees it already, so that each term still sees few."""
    homes = np.arange(symbols.facts.shape[1]) % (size := int(owners[-1]) + 1)
    homes[pieces.variables] = owners[pieces.rows]
    return pieces + cost.change(size, rows=homes[cost.variables]).take(owners)
