"""Dates as people write them. One format must fit the whole column, and no second one may fit as well."""

import re

import pandas as pd

from .source import Cell, Row, Source, option

# English, with the German, French and Spanish abbreviations that differ.
_MONTHS = {
    "jan": "jan|jän|ene",
    "feb": "feb|fév|fev",
    "mar": "mar|mär|mrz",
    "apr": "apr|avr|abr",
    "may": "may|mai",
    "jun": "jun|juin",
    "jul": "jul|juil",
    "aug": "aug|aoû|ago",
    "sep": "sep",
    "oct": "oct|okt",
    "nov": "nov",
    "dec": "dec|dez|déc|dic",
}
_MONTH = re.compile("|".join(rf"(?P<{name}>(?:{forms})[^\W\d]*)" for name, forms in _MONTHS.items()))
_CLOCK = re.compile(
    r"(?:t|,?\s+)(\d{1,2}:\d\d(?::\d\d)?)(?:\.\d+)?\s?([ap]m)?\s?(?:z|utc|gmt)?(?:[-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,.]?\s+")
_SHAPES = (
    r"\d{4}[-/. ]\d\d?[-/. ]\d\d?\.?",  # 2020-01-31
    r"\d\d?[-/.] ?\d\d?[-/.] ?(?:\d\d){1,2}",  # 31.01.2020
    r"\d{4}[-/m]\d\d?|\d\d?[-/]\d{4}",  # 2020-01
    r"\d{4}[- ]?q[1-4]|q[1-4][- ]\d{4}",  # 2020Q1
    r"\d{4}年\d\d?月(?:\d\d?日)?",
    r"(?:\d{1,4}(?:st|nd|rd|th)?\W{0,2})?@(?:\W{0,2}\d{1,4}(?:st|nd|rd|th)?){1,2}|\d{4}\W@",  # @ is a month's name
)
_SHAPE = re.compile("|".join(_SHAPES))
_COMPACT = re.compile(r"(?:1[89]|2[01])\d\d(?:(?:0[1-9]|1[0-2])(?:[0-3]\d)?)?")
_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m", "%m %Y"),
    *("%b %d %Y", "%d %b %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%Y %b", "%b %y"),
)
HEADINGS = re.compile(
    r"(?i)(?:.*[\s_])?(?:dates?|datum|datetime|fecha|time|timestamp|period|day|month|year|yyyymm(?:dd)?)"
)


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else str(int(cell)) if cell.is_integer() else repr(cell)


def _day_and_clock(cell: Cell) -> tuple[str, str]:
    """The wall clock is kept and its zone dropped, so that a daily bar stays on its own day."""
    text = _WEEKDAY.sub("", " ".join(as_text(cell).lower().lstrip("'").split()))
    if clock := _CLOCK.search(text):
        return text[: clock.start()], f"{clock[1]} {clock[2] or ''}"
    return text, "0:00"


def looks_like_date(cell: Cell) -> bool:
    """A date that could not be a number."""
    return (
        isinstance(cell, str)
        and 5 < len(cell) < 48
        and bool(_SHAPE.fullmatch(_MONTH.sub("@", _day_and_clock(cell)[0])))
    )


def looks_like_compact_date(cell: Cell) -> bool:
    """2020, 202001 or 20200131."""
    return bool(_COMPACT.fullmatch(as_text(cell)))


def _tokens(day: str) -> str:
    if _COMPACT.fullmatch(day):
        return f"{day[:4]} {day[4:6] or 1} {day[6:] or 1}"
    if (quarter := re.search(r"q([1-4])", day)) and (year := re.search(r"\d{4}", day.replace(quarter[0], " "))):
        return f"{year[0]} {3 * int(quarter[1]) - 2}"
    day = _MONTH.sub(lambda month: f" {month.lastgroup} ", re.sub(r"(?<=\d)(?:st|nd|rd|th)", "", day))
    return " ".join(re.findall(r"\d+|[a-z]{3}", day))


def _counted(texts: list[str], source: Source) -> pd.DatetimeIndex | None:
    """A spreadsheet's day numbers, or Unix times."""
    for pattern, unit, origin in (
        (r"\d{5}(\.\d+)?", "D", "1899-12-30"),
        (r"\d{9,10}", "s", "unix"),
        (r"\d{12,13}", "ms", "unix"),
    ):
        if all(re.fullmatch(pattern, text) for text in texts):
            source.note("Dates are a spreadsheet's day numbers." if unit == "D" else "Dates are Unix times.")
            return pd.to_datetime([float(text) for text in texts], unit=unit, origin=origin).round("s")
    return None


def _formats(source: Source) -> list[str]:
    ruled_out = {None: (), True: ("%m %d", "%y"), False: ("%d %m", "%y")}[source.dayfirst]
    return [form for form in _FORMATS if not form.startswith(ruled_out)]


def _read(tokens: pd.Index, form: str) -> pd.DatetimeIndex:
    dates = pd.to_datetime(tokens, format=form, errors="coerce")
    if "%y" in form:  # a history has no dates in the future
        dates = dates.where(~(dates > pd.Timestamp.now()), dates - pd.DateOffset(years=100))
    return dates


def parse(rows: list[Row], index: int, name: str | int, source: Source) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(pd.Index([as_text(row.cells[index]) for row in rows]))
    texts = list(distinct)

    def fail(place: int, message: str) -> Exception:
        return source.error(f"{texts[place]!r} {message}", rows[int((codes == place).argmax())].number, name)

    if source.date_format:
        try:
            readings = {source.date_format: pd.to_datetime(distinct, format=source.date_format, errors="coerce")}
        except ValueError as error:
            raise source.error(f"date_format does not work: {error}") from None
        clocks = pd.Timedelta(0)
    elif (counted := _counted(texts, source)) is not None:
        return counted[codes]
    else:
        days, times = zip(*map(_day_and_clock, texts), strict=True)
        tokens = pd.Index([_tokens(day) for day in days])
        readings = {form: _read(tokens, form) for form in _formats(source)}
        spans = {time: pd.to_datetime(f"1970-01-01 {time}", errors="coerce") - pd.Timestamp(0) for time in set(times)}
        clocks = pd.TimedeltaIndex([spans[time] for time in times])

    readings = {form: dates + clocks for form, dates in readings.items()}
    fitting = {form: dates for form, dates in readings.items() if dates.notna().all()}
    if not fitting:
        closest = max(readings.values(), key=lambda dates: dates.notna().sum())
        raise fail(int(closest.isna().argmax()), f"is not a date in the form of the others. {option('date_format')}")
    # A two-digit year may come first, but only a reading that keeps the rows in order competes with the usual ones.
    ordered = {
        form for form, dates in fitting.items() if dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    }
    if len(fitting) > 1 and "%y %m %d" in fitting and "%y %m %d" not in ordered:
        del fitting["%y %m %d"]
    (form, dates), *others = fitting.items()
    for other_form, other in others:
        if (differs := dates != other).any():
            place = int(differs.argmax())
            hint = option("date_format") if other_form.startswith("%y") else option("dayfirst", "true", "false")
            raise fail(place, f"could be {dates[place]:%d %B %Y} or {other[place]:%d %B %Y}. {hint}")
    if form.startswith(("%d %m", "%m %d")):
        source.note(f"Dates have the {'day' if form.startswith('%d') else 'month'} first.")
    return dates[codes]
