"""Read the dates and times of SAS, SPSS and Stata, which are numbers with a display format."""

import re
from typing import Any

import numpy as np
import pandas as pd

from casewise._dates import DURATION, MOMENT
from casewise._errors import InputError
from casewise.frontends.columns import is_text

SECOND = 1_000_000  # every unit here is a number of microseconds
DAY = 86_400 * SECOND
SAS_ORIGIN, SPSS_ORIGIN = "1960-01-01", "1582-10-14"  # Stata's origin is the same as SAS's
# The names of formats without their widths, the unit that they count, and the origin. A duration
# has no origin.
SAS_FORMATS = (
    (
        "DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|YEAR|QTRR?|WEEKDAY"
        "|(?:WEEK|WORD)DAT[EX]|(?:YY)?WEEK[UVW]|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?"
        "|(?:B|E|IS|ND)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)|NENGO|MINGUO"
        "|H(?:EB)?DATE",
        DAY,
        SAS_ORIGIN,
    ),
    (
        "DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*"
        "|(?:B|E|IS|ND)8601(?:D[NTXZ]|LX)|[A-Z]{3}DFDT",
        SECOND,
        SAS_ORIGIN,
    ),
    ("TIME|HHMM|HOUR|MMSS|(?:B|E|IS|ND)8601(?:T[MXZ]|LZ)|NLTIM(?:E|AP)", SECOND, None),
)
SPSS_FORMATS = (
    ("[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", SECOND, SPSS_ORIGIN),
    ("[DM]?TIME", SECOND, None),
)
SAS_CLOCK = "TOD|TIMEAMPM"
STATA_CLOCK = r"%-?t[cC](?:[Hh]{2}|MM|mm|SS|ss|\.s+|[aA]\.?[mM]|!.|[\W_])+"
STATA_PERIODS = {"w": "weeks", "m": "months", "q": "quarters", "h": "half-years", "b": "work days"}
# Stata's %tC counts the leap seconds, each of which came just before one of these months.
LEAP_MONTHS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07"
    " 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01"
    " 2006-01 2009-01 2012-07 2015-07 2017-01"
)


def as_displayed(
    counts: "pd.Series[Any]", program: str, display: str, notes: list[str]
) -> "pd.Series[Any]":
    """Convert a column to dates or durations if its display format shows it as such."""
    if is_text(counts):
        return counts
    if program == "Stata":
        return _from_stata(counts, display, notes)
    name = display.upper().rstrip("0123456789.")
    if program != "SPSS" and re.fullmatch(SAS_CLOCK, name):
        return _from_clock(counts, SECOND)
    for names, unit, origin in SPSS_FORMATS if program == "SPSS" else SAS_FORMATS:
        if re.fullmatch(names, name):
            return from_counts(counts, unit, origin)
    return counts


def _from_stata(counts: "pd.Series[Any]", display: str, notes: list[str]) -> "pd.Series[Any]":
    match = re.match("%-?(?:t(.)|d)", display)
    letter = (match[1] or "d") if match else ""
    if letter in STATA_PERIODS:
        # A panel's periods are evenly spaced as counts, and would not be as dates.
        notes.append(
            f"Column {counts.name!r} has the format {display}, and was read as a number of"
            f" {STATA_PERIODS[letter]}, as in Stata. It cannot be compared with a date."
        )
    if letter == "d":
        return from_counts(counts, DAY, SAS_ORIGIN)
    if letter not in ("c", "C"):
        return counts
    if letter == "C":
        leaps = np.array(LEAP_MONTHS.split(), "datetime64[ms]") - np.datetime64(SAS_ORIGIN)
        ends = leaps.astype(float) + 1000 * np.arange(1, len(leaps) + 1)
        counts = counts - 1000 * np.searchsorted(ends, counts.astype(float), side="right")
    if re.fullmatch(STATA_CLOCK, display):
        return _from_clock(counts, SECOND // 1000)
    return from_counts(counts, SECOND // 1000, SAS_ORIGIN)


def _from_clock(counts: "pd.Series[Any]", unit: int) -> "pd.Series[Any]":
    """Read a column shown as times of day. Values beyond a year are taken to include a date."""
    has_dates = (counts.astype(float).abs() * unit > 366 * DAY).any()
    return from_counts(counts, unit, SAS_ORIGIN if has_dates else None)


def from_counts(counts: "pd.Series[Any]", unit: int, origin: str | None) -> "pd.Series[Any]":
    """Convert counts of `unit` microseconds to dates from `origin`, or without one to durations."""
    values = counts.to_numpy(float, na_value=np.nan)
    missing = np.isnan(values)
    values = np.where(missing, 0, values)
    start = np.datetime64(origin or SAS_ORIGIN, "us")
    limits = (np.array(["0001-01-01", "10000-01-01"], MOMENT) - start).astype(float) / unit
    if len(beyond := np.flatnonzero((values < limits[0]) | (values >= limits[1]))):
        raise InputError(
            f"Column {counts.name!r} holds dates or times, but {values[beyond[0]]:g} on line"
            f" {beyond[0] + 1} is beyond the years 1 to 9999. Correct it, or make it missing."
        )
    # Whole units are scaled separately, as a float cannot hold centuries of microseconds.
    fraction, whole = np.modf(values)
    ticks = whole.astype(np.int64) * unit + np.round(fraction * unit).astype(np.int64)
    elapsed = np.where(missing, np.timedelta64("NaT", "us"), ticks.astype(DURATION))
    moments = pd.Series(start + elapsed, counts.index, name=counts.name)
    if origin is not None:
        return moments
    if ((ticks >= 0) & (ticks < DAY)).all():  # as labels, these then read like 06:30:00
        return pd.Series(moments.dt.time).where(~missing, np.nan)
    return pd.Series(elapsed, counts.index, name=counts.name)
