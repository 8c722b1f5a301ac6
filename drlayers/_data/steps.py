"""The steps from a path to a table of returns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import cells, gaps, joining, layouts, meaning, plausibility, tables
from .members import members, stem
from .source import Source, option


class _Part(NamedTuple):
    name: str
    source: Source
    table: tables.Table


def _parts(source: Source) -> list[_Part]:
    files = members(source)
    if source.assets and {*source.assets} <= {stem(file.path) for file, _ in files}:
        files = [(file, content) for file, content in files if stem(file.path) in source.assets]
    parts = []
    for file, content in files:
        found = tables.choose(cells.load(content, file), file)
        parts += [_Part((len(found) > 1 and table.heading()) or stem(file.path), file, table) for table in found]
    if len(files) == len(parts) == 1:
        return parts
    # Assets are picked once the parts are joined.
    return [part._replace(source=replace(part.source, assets=None, exclude=[])) for part in parts]


def read(source: Source) -> pd.DataFrame:
    parts = _parts(source)
    panels = [joining.in_order(layouts.panel(table, name, own), own) for name, own, table in parts]
    panel = joining.joined(panels, [part.name for part in parts], source)
    if panel.values.isna().all(axis=None):
        raise source.error("every value is missing.")
    panel = panel._replace(values=joining.one_row_a_day(panel.values, source))
    kind = meaning.kind_of(panel, parts[0].table, source)
    for part, own in zip(parts, panels, strict=True):
        if {*own.values, part.name} & {*panel.values}:
            meaning.refuse_impossible(own, kind, part.source)

    values = panel.values
    if kind in meaning.LEVELS:
        if values.index.inferred_type == "string" and joining.row_counts(values.index) is None:
            raise source.error(
                f"{values.index[0]!r} is not a date, so the prices' order is unknown. {option('date_format')}"
            )
        values = gaps.common_calendar(values, source)
    else:  # a table of changes begins with an empty row
        values = values.iloc[int(values.notna().any(axis=1).argmax()) :]
    values = gaps.without_ragged_ends(values, source)
    returns = meaning.simple_returns(values, kind).rename_axis(columns=None)
    if returns.isna().all(axis=None):
        raise source.error("no asset has two prices in a row, so there are no returns.")
    gaps.describe(returns, source)
    plausibility.warn(values, returns, kind, source)
    (period, yearly), ragged = meaning.period_of(returns.index), gaps.ragged_ends(returns)
    returns.attrs = {
        "kind": kind,
        "period": period,
        "periods_per_year": yearly,
        "ragged": np.flatnonzero(ragged).tolist(),
        "notes": source.notes,
        "warnings": source.warnings,
    }
    return returns
