"""The cells of a column of dates as elapsed days.

A whole column, never one cell, decides whether the day or the month comes first.
"""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from npg_jax.errors import InputError, quote
from npg_jax.tables import numbers
from npg_jax.tables.table import Columns

# The formats of a date whose parts have been separated by spaces. Those under "" leave no doubt.
_FORMATS = {
    "": (
        *("%Y %m %d", "%Y %m", "%m %Y", "%Y M %m", "%G W %V %u"),
        *("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d", "%b %Y", "%Y %b"),
    ),
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}
ORDERS = tuple(filter(None, _FORMATS))
"""The orders of day, month and year that `--date-order` takes."""

_YEARS = range(1700, 2200)  # Any other number is part of a code, or stands for a missing date.
_TIME = re.compile(
    r"(?i)(?:T|\s+)(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[AP]M)?\s*(?:Z|UTC|GMT|[-+][\d:]{2,5})?)$"
)
_FILLER = re.compile(
    r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|[年月日년월일]"
)
_LONG_MONTH = re.compile(
    r"(?i)\b(january|february|march|april|june|july|august|sept|september|october|november|"
    r"december)\b"
)
_QUARTER = re.compile(r"(?i)(?=.*?(\d{4}))(?:\d{4} Q ([1-4])|Q ([1-4]) \d{4})")
_TWO_YEARS = re.compile(r"\d\d(\d\d)[-/](\d\d)")
_DECIMAL = re.compile(r"[-+]?\d+[.,\s]\d+")


def elapsed_days(table: Columns, name: str, order: str | None) -> tuple[np.ndarray, str] | None:
    """Read a column of dates, or return None unless most of its values are dates.

    Args:
        table: The table.
        name: The column.
        order: One of `ORDERS`, or None to tell the order from the cells.

    Returns:
        The days since the earliest date, with NaN for missing values, and that date as written.
    """
    texts = numbers.as_text(table, name)
    for index, cell in enumerate(table.cells(name)):
        if isinstance(cell, pd.Period):
            texts[index] = str(cell.start_time)
    distinct = list(filter(None, dict.fromkeys(texts)))
    sample = distinct[:: len(distinct) // 100 + 1]
    spans = map(_TWO_YEARS.fullmatch, sample)
    if all(span and int(span[2]) == (int(span[1]) + 1) % 100 for span in spans):
        return None  # These are financial years, such as 2010-11, and not months.
    if 2 * len({text for each in _FORMATS for text in _moments(sample, each)}) <= len(sample):
        return None

    def refusal(text: str, problem: str) -> InputError:
        return InputError(f"{table.where(name, texts.index(text))}: {quote(text)} {problem}")

    readings = {each: _moments(distinct, each) for each in (("", order) if order else _FORMATS)}
    whole = {each: found for each, found in readings.items() if len(found) == len(distinct)}
    moments = max(readings.values(), key=len)
    if not whole:
        odd = next(text for text in distinct if text not in moments)
        if order and not moments:
            raise refusal(odd, f"is not a date in the order {order}. Check --date-order.")
        raise refusal(odd, "is not a date like the others in its column. Mend or clear the cell.")
    for text in distinct if len(whole) > 1 else ():
        if len({found[text] for found in whole.values()}) > 1:
            days = " or ".join(dict.fromkeys(f"{x[text]:%d %B %Y}" for x in whole.values()))
            raise refusal(text, f"could be {days}. Give --date-order {' or '.join(whole)}.")
    first = min(moments, key=moments.__getitem__)
    elapsed = {text: (at - moments[first]) / timedelta(days=1) for text, at in moments.items()}
    return np.array([elapsed.get(text, np.nan) for text in texts]), first


def look_like_dates(values: np.ndarray) -> bool:
    """Return whether numbers are dates such as 20240131, from more than one month."""
    distinct = np.unique(values[~np.isnan(values)])
    years, months, days = distinct // 10_000, distinct // 100 % 100, distinct % 100
    are_dates = np.isin(years, _YEARS) & np.isin(months, range(1, 13)) & np.isin(days, range(1, 32))
    return bool(are_dates.all()) and len(np.unique(distinct // 100)) > 1


def _moments(texts: Sequence[str], order: str) -> dict[str, datetime]:
    """Return the moment of each text that is a date in this order, in UTC if it has a zone."""
    days: dict[str, datetime | None] = {}
    times: dict[str, timedelta] = {"": timedelta()}
    found = {}
    for text in texts:
        date, time, *_ = (*_TIME.split(text), "") if len(text) < 60 else ("", "")
        if date not in days:
            days[date] = _day(date, _FORMATS[order])
        if day := days[date]:
            with contextlib.suppress(ValueError):
                if time not in times:
                    moment = pd.Timestamp(f"1970-01-01 {time}")
                    times[time] = timedelta(seconds=moment.timestamp())
                found[text] = day + times[time]
    return found


def _day(text: str, formats: Sequence[str]) -> datetime | None:
    """Return the start of the day, week, month or quarter that a text names in these formats."""
    if _DECIMAL.fullmatch(text) or text.startswith("-"):
        return None
    parts = " ".join(re.findall(r"\d+|[^\W\d]+|[^-/.,\s]", _FILLER.sub(" ", text)))
    parts = _LONG_MONTH.sub(lambda month: month[0][:3], parts)
    if quarter := _QUARTER.fullmatch(parts):
        parts = f"{quarter[1]} {3 * int(quarter[2] or quarter[3]) - 2}"
    elif re.fullmatch(r"(?i)\d{4} W \d\d?", parts):
        parts += " 1"
    for each in formats:
        with contextlib.suppress(ValueError):
            if (day := datetime.strptime(parts, each)).year in _YEARS:
                is_too_late = "%y" in each and day.year >= 2050  # The year 68 is 1968.
                return day.replace(year=day.year - 100) if is_too_late else day
    return None
