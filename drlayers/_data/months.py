"""The names of the months, in the languages that Babel knows best."""

import unicodedata
from collections.abc import Collection
from functools import cache

_LANGUAGES = (
    "en de fr es pt it nl da nb sv fi pl cs sk hu ro tr ru uk el bg hr sl sr et lv lt is ca id ms he ar hi th de_AT"
)


def fold_text(text: str) -> str:
    """Without case and accents, which files often lose."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().translate(str.maketrans("łıø", "lio")))
    return unicodedata.normalize("NFC", "".join(each for each in letters if unicodedata.category(each)[0] != "M"))


@cache
def _list_months(language: str) -> dict[str, int]:
    """Each name and abbreviation, and each beginning of three letters or more that only one month has."""
    from babel.dates import get_month_names

    names = {
        fold_text(name).replace(".", "").split()[-1]: month
        for width in ("wide", "abbreviated")
        for context in ("format", "stand-alone")
        for month, name in get_month_names(width, context, language).items()
    }
    beginnings: dict[str, set[int]] = {}
    for name, month in names.items():
        for length in range(3, len(name)):
            beginnings.setdefault(name[:length], set()).add(month)
    found = {start: min(months) for start, months in beginnings.items() if len(months) == 1} | names
    return found | {"mrz": 3} if language.startswith("de") else found  # as Windows writes March


@cache
def is_month(word: str) -> bool:
    return any(word in _list_months(language) for language in _LANGUAGES.split())


def list_translations(words: Collection[str]) -> list[dict[str, int]]:
    """The different ways in which one language reads all these words as months. Failing that, each word by itself."""
    found: list[dict[str, int]] = []
    for language in _LANGUAGES.split():
        if all(word in _list_months(language) for word in words):
            reading = {word: _list_months(language)[word] for word in words}
            if language == "en":
                return [reading]
            found += [] if reading in found else [reading]
    tables = [_list_months(language) for language in _LANGUAGES.split()[::-1]]
    return found or [{word: table[word] for table in tables for word in words if word in table}]
