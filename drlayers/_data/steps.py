"""The steps from a path to a table of returns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import cells, gaps, joining, layouts, plausibility, tables, value_kind
from .archives import list_members, strip_endings
from .source import Source, suggest_option


class _Part(NamedTuple):
    name: str
    source: Source
    table: tables.Table


def _read_parts(source: Source) -> list[_Part]:
    files = list_members(source)
    if source.assets and {*source.assets} <= {strip_endings(file.path) for file, _ in files}:
        files = [(file, content) for file, content in files if strip_endings(file.path) in source.assets]
    parts = []
    for file, content in files:
        found = tables.choose(cells.load(content, file), file)
        parts += [
            _Part((len(found) > 1 and table.heading()) or strip_endings(file.path), file, table) for table in found
        ]
    if len(files) == len(parts) == 1:
        return parts
    # Assets are picked once the parts are joined.
    return [part._replace(source=replace(part.source, assets=None, exclude=[])) for part in parts]


def read(source: Source) -> pd.DataFrame:
    parts = _read_parts(source)
    panels = [joining.sort_panel(layouts.read_panel(table, name, own), own) for name, own, table in parts]
    panel = joining.join_panels(panels, [part.name for part in parts], source)
    if panel.values.isna().all(axis=None):
        raise source.error("every value is missing.")
    panel = panel._replace(values=joining.merge_daily_rows(panel.values, source))
    kind = value_kind.infer_kind(panel, parts[0].table, source)
    for part, own in zip(parts, panels, strict=True):
        if {*own.values, part.name} & {*panel.values}:
            value_kind.refuse_impossible(own, kind, part.source)

    values = panel.values
    if kind in value_kind.CHANGING:
        if values.index.inferred_type == "string" and joining.read_row_numbers(values.index) is None:
            raise source.error(
                f"{values.index[0]!r} is not a date, so the prices' order is unknown. {suggest_option('date_format')}"
            )
        values = gaps.join_calendars(values, source)
    elif kind != "levels":  # a table of changes begins with an empty row
        values = values.iloc[int(values.notna().any(axis=1).argmax()) :]
    values = gaps.drop_ragged_ends(values, source)
    returns = value_kind.to_simple_returns(values, kind).rename_axis(columns=None)
    if returns.isna().all(axis=None):
        raise source.error("no asset has two prices in a row, so there are no returns.")
    gaps.describe(returns, source)
    if kind != "levels":
        plausibility.warn(values, returns, kind, source)
    (period, yearly), ragged = value_kind.infer_period(returns.index), gaps.find_ragged_ends(returns)
    returns.attrs = {
        "kind": kind,
        "period": period,
        "periods_per_year": yearly,
        "ragged": np.flatnonzero(ragged).tolist(),
        "notes": source.notes,
        "warnings": source.warnings,
    }
    return returns
