"""Dates as people write them. One format must fit the whole column, and no second one may fit as well."""

import re

import numpy as np
import pandas as pd

from . import months
from .rows import Cell, Row, as_text, select_texts
from .source import Source, suggest_option

_ENGLISH = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_DECIMAL = re.compile(r"-?\d*[.,]?\d*")
_WORD = re.compile(r"[^\W\d_]{2,}")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|del|of|den)\b |\s?(?<![^\W\d])(?:г|r|р|года)\.?$")
_TIME_ONLY = re.compile(r"(?i)\d{1,2}:\d\d(?::\d\d)?(?:\s?[ap]m)?(?:\s[a-z]{2,4})?|today")
_CLOCK = re.compile(
    r"(?:t|,?\s+)(\d{1,2}:\d\d(?::\d\d)?)(?:\.\d+)?\s?([ap]m)?\s?(?:z|utc|gmt)?(?:[-+]\d\d(?::?\d\d)?)?$"
)
_OFFSET = re.compile(r"(?<=:\d\d)(?:\.\d+)?\s?(?:utc|gmt)?([-+])(\d\d):?(\d\d)?$", re.I)
_THAI_DOT = re.compile(r"(?<=[ก-๛])\.(?=[ก-๛])")  # within a month's abbreviation
_YEAR_DOT_MONTH = re.compile(r"((?:1[89]|2[01])\d\d)\.(0[1-9]|1[0-2]?)")  # as a number, October loses its zero
# The years that are read as another calendar's: which ones, and what makes them Gregorian.
_ERAS = {"Buddhist": (r"\b2[45]\d\d\b", -543), "Minguo": (r"^1\d\d\b", 1911)}
_YEARS = 1678, 2261  # that pandas can hold
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,.]?\s+")
_SHAPES = (
    r"\d{4}[-/. ]\d\d?[-/. ]\d\d?\.?",  # 2020-01-31
    r"1\d\d[-/.]\d\d?[-/.]\d\d?",  # 109/01/31, in Taiwan's years
    r"\d\d?[-/.] ?\d\d?[-/.] ?(?:\d\d){1,2}",  # 31.01.2020
    r"\d{4}[-/m]\d\d?|\d\d?[-/]\d{4}",  # 2020-01
    r"\d{4}[- ]?q[1-4]|q[1-4][- ]\d{4}",  # 2020Q1
    r"\d{4}[年년] ?\d\d?[月월] ?(?:\d\d?[日일])?",
    r"(?:\d{1,4}\W{0,2})?@(?:\W{0,3}\d{1,4}){1,2}\.?|\d{4}\W@",  # @ is a month's name
)
_SHAPE = re.compile("|".join(_SHAPES))
_COMPACT = re.compile(r"(?:1[89]|2[01])\d\d(?:(?:0[1-9]|1[0-2])(?:[0-3]\d)?)?")
_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m", "%m %Y"),
    *("%b %d %Y", "%d %b %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%Y %b", "%b %y"),
)
HEADINGS = re.compile(
    r"(?i)(?:.*[\s_]|<)?(?:dates?|(?:mth|dly)?caldt|datadate|datum|datetime|fecha|time|timestamp|period|day|month|year|yyyymm(?:dd)?)>?"
)


def as_digits(cell: Cell) -> str:
    """The cell's text, without the decimal that a column of floats gives a whole number."""
    return text[:-2] if (text := as_text(cell)).endswith(".0") and text[:-2].isdecimal() else text


def _split_day_and_time(cell: Cell) -> tuple[str, str]:
    """The wall clock is kept and its zone dropped, so that a daily bar stays on its own day."""
    if isinstance(cell, str) and _ISO.fullmatch(cell):
        return cell, "0:00"
    text = _WEEKDAY.sub("", " ".join(_THAI_DOT.sub("", months.fold_text(as_digits(cell))).lstrip("'").split()))
    if clock := _CLOCK.search(text):
        return _FILLER.sub("", text[: clock.start()]), f"{clock[1]} {clock[2] or ''}"
    return _FILLER.sub("", text), "0:00"


def looks_like_date(cell: Cell) -> bool:
    """A date that could not be a number."""
    if not isinstance(cell, str) or not 5 < len(cell) < 48 or _DECIMAL.fullmatch(cell):
        return False
    if _ISO.fullmatch(cell):
        return True
    day = _split_day_and_time(cell)[0]
    return bool(_SHAPE.fullmatch(_WORD.sub("@", day))) and all(map(months.is_month, _WORD.findall(day)))


def is_time_only(cell: Cell) -> bool:
    """Some sites write the time of the last trade where today's date belongs."""
    return isinstance(cell, str) and bool(_TIME_ONLY.fullmatch(cell))


def is_year(text: str) -> bool:
    return len(text) == 4 and bool(_COMPACT.fullmatch(text))


def looks_like_compact_date(cell: Cell) -> bool:
    """2020, 202001 or 20200131."""
    return bool(_COMPACT.fullmatch(as_digits(cell)))


def are_day_numbers(texts: list[str]) -> bool:
    """A spreadsheet's or Unix's, without a heading to say so. They step evenly in one direction, as no price does."""
    if len(texts) < 8 or not all(re.fullmatch(r"[2-5]\d{4}|1\d{8}0(?:000)?", text) for text in texts):
        return False
    steps = np.diff(list(map(int, texts)))
    steps = steps * np.sign(steps[0])
    return bool(
        steps.min() > 0 and steps.max() <= (min(steps.min() + 10, 366) if len(texts[0]) == 5 else 5 * steps.min())
    )


def read_year_dot_month(texts: list[str]) -> pd.DatetimeIndex | None:
    """2019.01, 2019.02 and so on, if they step evenly."""
    matches = [match for text in texts if (match := _YEAR_DOT_MONTH.fullmatch(text))]
    if len(texts) < 3 or len(matches) < len(texts):
        return None
    found = pd.to_datetime([f"{match[1]}-{match[2]:0<2}-01" for match in matches])
    steps = set(np.diff(np.unique(12 * found.year + found.month)))
    return found if len(steps) == 1 and found.nunique() > 2 else None


def _convert_eras(days: tuple[str, ...], source: Source) -> tuple[str, ...]:
    for name, (pattern, shift) in _ERAS.items():
        if re.search(pattern, days[0]) and all(matches := [re.search(pattern, day) for day in days]):
            source.note(f"The years are of the {name} calendar, and were converted.")
            return tuple(each.string.replace(each[0], str(int(each[0]) + shift), 1) for each in matches if each)
    return days


def _undo_clock_change(moments: pd.DatetimeIndex, texts: list[str], source: Source) -> pd.DatetimeIndex:
    """In UTC, if the wall clock repeats an hour that the offsets tell apart."""
    if not 0 < moments.duplicated().mean() < 0.25 or moments.is_normalized:
        return moments
    found = [match for text in texts if (match := _OFFSET.search(text))]
    if len(found) < len(texts) or len({match.groups() for match in found}) < 2:
        return moments
    source.note("The clocks go back within the file, so its times are given in UTC.")
    minutes = [int(f"{match[1]}1") * (60 * int(match[2]) + int(match[3] or 0)) for match in found]
    return moments - pd.to_timedelta(minutes, "min")


def _tokenise(day: str, translation: dict[str, int]) -> str:
    if _ISO.fullmatch(day):
        return day.replace("-", " ")
    if _COMPACT.fullmatch(day):
        return f"{day[:4]} {day[4:6] or 1} {day[6:] or 1}"
    if (quarter := re.search(r"q([1-4])", day)) and (year := re.search(r"\d{4}", day.replace(quarter[0], " "))):
        return f"{year[0]} {3 * int(quarter[1]) - 2}"
    day = _WORD.sub(lambda word: f" {_ENGLISH[translation[word[0]] - 1] if word[0] in translation else 0} ", day)
    return " ".join(re.findall(r"\d+|[a-z]{3}", day))


def _read_day_numbers(texts: list[str], source: Source) -> pd.DatetimeIndex | None:
    """A spreadsheet's day numbers, Unix times, or months as decimals."""
    if (found := read_year_dot_month(texts := list(map(as_digits, texts)))) is not None:
        return found
    for pattern, unit, origin in (
        (r"\d{5}(\.\d+)?", "D", "1899-12-30"),
        (r"\d{9,10}", "s", "unix"),
        (r"\d{12,13}", "ms", "unix"),
    ):
        if all(re.fullmatch(pattern, text) for text in texts):
            source.note("Dates are a spreadsheet's day numbers." if unit == "D" else "Dates are Unix times.")
            return pd.to_datetime([float(text) for text in texts], unit=unit, origin=origin).round("s")
    return None


def _list_formats(source: Source) -> list[str]:
    ruled_out = {None: (), True: ("%m %d", "%y"), False: ("%d %m", "%y")}[source.dayfirst]
    return [form for form in _FORMATS if not form.startswith(ruled_out)]


def _read(tokens: pd.Index, form: str) -> pd.DatetimeIndex:
    dates = pd.to_datetime(tokens, format=form, errors="coerce")
    if "%y" in form and dates.notna().any():  # a history has no dates in the future
        dates = dates.where(~(dates > pd.Timestamp.now()), dates - pd.DateOffset(years=100))
    return dates


def _list_readings(days: tuple[str, ...], source: Source) -> dict[str, pd.DatetimeIndex]:
    """The dates under each format that suits one of the first few, and in each language that names their months."""
    readings: dict[str, pd.DatetimeIndex] = {}
    for count, translation in enumerate(
        months.list_translations({word for day in days for word in _WORD.findall(day)})
    ):
        tokens = pd.Index([_tokenise(day, translation) for day in days])
        forms = [form for form in _list_formats(source) if _read(tokens[:3], form).notna().any()] or _list_formats(
            source
        )[:1]
        readings |= {form + " " * count: _read(tokens, form) for form in forms}
    return readings


def _is_even(dates: pd.DatetimeIndex) -> bool:
    """Whether no step is many times the usual one. Twelve days of each January are far from that."""
    steps = dates.unique().sort_values().to_series().diff().dropna()
    return len(steps) < 2 or steps.max() < 20 * steps.median()


def parse(rows: list[Row], index: int, name: str | int, source: Source) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(select_texts(rows, index))
    texts = list(distinct)

    def fail(place: int, message: str) -> Exception:
        return source.error(f"{texts[place]!r} {message}", rows[int((codes == place).argmax())].number, name)

    if source.date_format:
        try:
            readings = {source.date_format: pd.to_datetime(distinct, format=source.date_format, errors="coerce")}
        except ValueError as error:
            raise source.error(f"date_format does not work: {error}") from None
        clocks = pd.Timedelta(0)
    elif (counted := _read_day_numbers(texts, source)) is not None:
        return counted[codes]
    else:
        days, times = zip(*map(_split_day_and_time, texts), strict=True)
        readings = _list_readings(_convert_eras(days, source), source)
        spans = {time: pd.to_datetime(f"1970-01-01 {time}", errors="coerce") - pd.Timestamp(0) for time in set(times)}
        clocks = pd.TimedeltaIndex([spans[time] for time in times])

    far = {form: (dates.year < _YEARS[0]) | (dates.year > _YEARS[1]) for form, dates in readings.items()}
    readings = {form: dates.where(~far[form]) + clocks for form, dates in readings.items()}
    fitting = {form: dates for form, dates in readings.items() if dates.notna().all()}
    if not fitting:
        if beyond := [mask for mask in far.values() if mask.any()]:
            raise fail(
                int(beyond[0].argmax()), "has a year that is out of range. Convert it to the Gregorian calendar."
            )
        closest = max(readings.values(), key=lambda dates: dates.notna().sum())
        raise fail(
            int(closest.isna().argmax()), f"is not a date in the form of the others. {suggest_option('date_format')}"
        )
    # A two-digit year may come first, but only a reading that keeps the rows in order competes with the usual ones.
    ordered = {
        form for form, dates in fitting.items() if dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    }
    if len(fitting) > 1 and "%y %m %d" in fitting and "%y %m %d" not in ordered:
        del fitting["%y %m %d"]
    if len(fitting) > 1:
        fitting = {form: dates for form, dates in fitting.items() if _is_even(dates)} or fitting
    (form, dates), *others = fitting.items()
    for other_form, other in others:
        if (differs := dates != other).any():
            place = int(differs.argmax())
            hint = (
                suggest_option("date_format")
                if other_form.startswith("%y") or "%b" in other_form
                else suggest_option("dayfirst", "true", "false")
            )
            raise fail(place, f"could be {dates[place]:%d %B %Y} or {other[place]:%d %B %Y}. {hint}")
    if form.startswith(("%d %m", "%m %d")):
        source.note(f"Dates have the {'day' if form.startswith('%d') else 'month'} first.")
    return _undo_clock_change(dates, texts, source)[codes]
