"""Dates as people spell them."""

import datetime
import re

import numpy as np
import pandas as pd

from pymarked.errors import ArgumentError, DataError
from pymarked.io.cells import MISSING

MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_NUMBERS, _WORDS = re.compile(r"\d+").findall, re.compile("[a-z]{3,}").findall
_CLOCK = re.compile(r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?(?:\s*([AaPp])\.?[Mm]\b)?.*$")
_ZONE = re.compile(r"[+-]\d\d(?::?\d\d|$)|[A-Za-z/_]+")
_DAY = 86_400


def parse_dates(found: pd.Index, dayfirst: bool | None, spelling: str | None) -> pd.DatetimeIndex:
    """The local date and time of each distinct value, or NaT if it is blank."""
    if isinstance(found, pd.DatetimeIndex):
        return found.tz_localize(None)
    texts = pd.Series(found.astype(str), dtype=object).where(found.notna(), "")
    texts = texts.str.strip().str.removesuffix(".0")
    if spelling:
        days = _by_format(texts, spelling)
        if (wrong := days.isna() & ~texts.isin(MISSING)).any():
            raise DataError(
                f"The date '{texts[wrong].iloc[0]}' does not fit date_format '{spelling}'."
            )
        return days
    clocks = [_CLOCK.search(text) for text in texts.tolist()]
    dates = [c.string[: c.start()] if c else t for t, c in zip(texts.tolist(), clocks, strict=True)]
    which, spelt = pd.factorize(np.array(dates, object))
    parts = [None if text in MISSING else _parts(text, dayfirst) for text in spelt.tolist()]
    open_ = [
        (text, part) for text, part in zip(spelt.tolist(), parts, strict=True) if part and part[3]
    ]
    if dayfirst is None:
        by_day, by_month = (next((t for t, p in open_ if p[k] > 12), None) for k in (1, 2))
        if by_day and by_month:
            raise DataError(
                f"'{by_day}' has the day first, but '{by_month}' the month. Write all dates one "
                "way."
            )
        unsure = next((text for text, part in open_ if part[1] != part[2]), None)
        if unsure and not (by_day or by_month):
            raise DataError(
                f"The date '{unsure}' may have the day or the month first, and no other settles "
                "it. Pass dayfirst=True or dayfirst=False."
            )
        dayfirst = bool(by_day)
    ordinals = [
        _day(text, part, dayfirst) for text, part in zip(spelt.tolist(), parts, strict=True)
    ]
    days = pd.to_datetime(np.array(ordinals) - datetime.date(1970, 1, 1).toordinal(), unit="D")
    if not any(clocks):
        return days[which]
    return days[which] + pd.to_timedelta([_seconds(c) if c else 0.0 for c in clocks], unit="s")


def _by_format(texts: pd.Series, spelling: str) -> pd.DatetimeIndex:
    # pandas takes one time zone at a time, and each date keeps its own local time.
    zoned = "%z" in spelling.lower() or "%" not in spelling
    zones = texts.map(lambda text: "".join(_ZONE.findall(text))) if zoned else np.zeros(len(texts))
    try:
        parts = [
            pd.to_datetime(own, format=spelling, errors="coerce").dt.tz_localize(None)
            for _, own in texts.groupby(zones)
        ]
    except (ValueError, re.error) as error:
        raise ArgumentError(
            f"date_format {spelling!r} cannot be used ({error!s:.80}). Write it as in '%d/%m/%Y'."
        ) from None
    return pd.DatetimeIndex(pd.concat(parts).sort_index())


def _seconds(clock: re.Match[str]) -> float:
    """Since midnight. A time such as 24:00 stays on the day that is written beside it."""
    hour, minute, second, half = clock.groups()
    hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
    return min(hours * 3600 + int(minute) * 60 + float(second or 0), _DAY - 0.001)


def _parts(text: str, dayfirst: bool | None) -> tuple[int, int, int, bool]:
    """The year, two numbers, and whether their order is open or is month, day."""
    if len(text) == 8 and text.isdecimal():
        return int(text[:4]), int(text[4:6]), int(text[6:]), False
    numbers, words = _NUMBERS(text) if len(text) < 50 else [], _WORDS(text.lower())
    months = words and [k for w in words for k, m in enumerate(MONTHS, 1) if m.startswith(w)]
    if len(months) == 1 and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return full_year(year), months[0], int(day), False
    if len(numbers) == 3 and not words and len(numbers[0]) == 4:
        return int(numbers[0]), int(numbers[1]), int(numbers[2]), False
    if len(numbers) == 3 and not words and (len(numbers[2]) == 4 or dayfirst is not None):
        return full_year(numbers[2]), int(numbers[0]), int(numbers[1]), True
    raise DataError(
        f"'{text}' is not clearly a date. Pass date_format, such as '%d/%m/%y', or convert the "
        "column with pandas.to_datetime. For a spreadsheet's day numbers use unit='D', "
        "origin='1899-12-30'."
    )


def full_year(digits: str) -> int:
    """A two-digit year is the latest that is not in the future."""
    if len(digits) > 2:
        return int(digits)
    now = datetime.date.today().year
    return now - (now - int(digits)) % 100


def _day(text: str, parts: tuple[int, int, int, bool] | None, dayfirst: bool) -> float:
    if parts is None:
        return np.nan
    year, month, day, open_ = parts
    month, day = (day, month) if open_ and dayfirst else (month, day)
    try:
        if not 1700 < year < 2200:
            raise ValueError
        return datetime.date(year, month, day).toordinal()
    except (ValueError, OverflowError):
        raise DataError(
            f"There is no such date as '{text}'. Correct it, or check dayfirst."
        ) from None
