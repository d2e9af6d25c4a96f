"""Read dates of any type or spelling, without guessing the order of day and month."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._types import Array, Floats

ORDERS = ("dmy", "mdy", "ymd")
MOMENT, DURATION = "datetime64[us]", "timedelta64[us]"  # nanoseconds would end in 2262
FIRST_SHORT_YEAR = 1969  # as in strptime
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
# Arrow's regular expressions read it too, so it has no look-around.
SPELLED = (
    r"(?i:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?:(\d{1,4})[-/.年] ?(\d\d?)[-/.月] ?(\d{1,4})[.日]?"
    rf"|(\d{{1,4}})(?:st|nd|rd|th|\.)?(?:[-/ ]| of )?({_MONTH})\.?,?[-/ ]?(\d{{1,4}})"
    rf"|({_MONTH})\.?[-/ ] ?(\d\d?)(?:st|nd|rd|th)?,?[-/ ](\d{{2,4}}))"
    r"(?:(?:[T:]|,? +)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
    "[ \u202f]?"
    r"(?:([ap])\.?m\.?)? ?(?:z|utc|gmt)?(?:([+-])([01]\d):?([0-5]\d)?)?)?)"
)
_SPELLED = re.compile(SPELLED)
Readings = dict[str, datetime.datetime]


def readings(text: str, stated: str | None = None) -> Readings:
    """Return the moment in UTC that the text names under each of the `ORDERS` that is valid.

    A spelling that shows its own order, such as 2020-01-13 or 13-Jan-2020, holds under all.
    """
    if not (match := _SPELLED.fullmatch(text)):
        return {}
    first, middle, last = filter(None, match.groups()[:9])
    fields = {
        "dmy": (last, middle, first),
        "mdy": (last, first, middle),
        "ymd": (first, middle, last),
    }
    shown = None
    if first.isalpha():
        shown = "mdy"
    elif len(first) == 4 or "年" in text:
        shown = "ymd"
    elif middle.isalpha():
        shown = "ymd" if stated == "ymd" and len(last) < 4 else "dmy"
    moments = {}
    for order in [shown] if shown else ORDERS:
        with suppress(ValueError, OverflowError):
            moments[order] = _day(*fields[order]) + _time_of_day(*match.groups()[9:])
    return dict.fromkeys(ORDERS, moments[shown]) if shown and moments else moments


def _day(year: str, month: str, day: str) -> datetime.datetime:
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError(year)
    whole = int(year) if len(year) == 4 else FIRST_SHORT_YEAR + (int(year) - FIRST_SHORT_YEAR) % 100
    number = MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
    return datetime.datetime(whole, number, int(day))


def _time_of_day(*fields: str | None) -> datetime.timedelta:
    half, sign = fields[3:5]
    hour, minute, second, zone_hours, zone_minutes = (
        float((field or "0").replace(",", ".")) for field in (*fields[:3], *fields[5:])
    )
    if hour > (12 if half else 23) or minute > 59 or second >= 60:
        raise ValueError(fields)
    if half:
        hour = hour % 12 + 12 * (half in "pP")
    ahead = (60 * zone_hours + zone_minutes) * (-1 if sign == "-" else 1)
    return datetime.timedelta(hours=hour, minutes=minute - ahead, seconds=second)


def has_short_year(text: str) -> bool:
    match = _SPELLED.fullmatch(text)
    return match is not None and all(len(f) < 4 or f.isalpha() for f in match.groups("")[:9])


def choose_order(cells: Mapping[str, str], name: str, stated: str | None, remedy: str) -> str:
    """Return the order of day, month and year that reads a whole column.

    `cells` maps each text to a phrase that says where it stands. If several orders are valid and
    disagree, the error ends with `remedy`, in which they replace {orders}.
    """
    readings_of = {text: readings(text, stated) for text in cells}
    misfits = {
        order: [text for text, moments in readings_of.items() if order not in moments]
        for order in ([stated] if stated else ORDERS)
    }
    orders = [order for order, texts in misfits.items() if not texts]
    if not orders:
        order = min(misfits, key=lambda order: len(misfits[order]))
        text = misfits[order][0]
        which = f" in the order {order}" if readings_of[text] else ""
        raise InputError(
            f"{name} has {text[:40]!r}{cells[text]}, which is not a date{which}. Correct it."
        )
    for text, moments in readings_of.items():
        if len({moments[order] for order in orders}) > 1:
            ways = " or ".join(f"{moments[order].date()} ({order})" for order in orders)
            advice = remedy.format(orders=" or ".join(orders))
            raise InputError(f"{name} has {text!r}{cells[text]}, which may be {ways}. {advice}")
    return orders[0]


def as_times(
    values: Array, name: str, stated: str | None = None, remedy: str | None = None
) -> Array | None:
    """Convert dates to datetime64 in UTC, and durations or clock times to timedelta64.

    The result is None for any other values.

    No value may be missing. Text counts if all of it is spelled as dates.
    """
    if values.dtype.kind in "mM":
        return values.astype(MOMENT if values.dtype.kind == "M" else DURATION)
    items = values.tolist() if values.dtype.kind in "OUT" else []
    if not items:
        return None
    if all(isinstance(item, str) and _SPELLED.fullmatch(item) for item in items):
        remedy = remedy or "Convert it to dates first, as with pandas.to_datetime and a format."
        order = choose_order(dict.fromkeys(items, ""), name, stated, remedy)
        return np.array([readings(item, stated)[order] for item in items], MOMENT)
    items = [getattr(item, "start_time", item) for item in items]  # of a pandas period
    if all(isinstance(item, datetime.date | np.datetime64) for item in items):
        return np.array([_in_utc(item) for item in items], MOMENT)
    if all(isinstance(item, datetime.timedelta | datetime.time | np.timedelta64) for item in items):
        return np.array([_since_midnight(item) for item in items], DURATION)
    return None


def _in_utc(moment: Any) -> Any:
    if getattr(moment, "tzinfo", None) is None:
        return moment
    return moment.astimezone(datetime.UTC).replace(tzinfo=None)


def _since_midnight(time: Any) -> Any:
    if not isinstance(time, datetime.time):
        return time
    return datetime.datetime.combine(datetime.date.min, time, None) - datetime.datetime.min


def in_days(times: Array) -> Floats:
    """Convert the result of `as_times` to days. Dates count from the earliest of them."""
    elapsed = times - times.min() if times.dtype.kind == "M" else times
    return np.asarray(elapsed / np.timedelta64(1, "D"))
