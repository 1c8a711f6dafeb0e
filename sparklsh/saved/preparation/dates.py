"""Read dates and times as people write them.

pandas wants one layout for a whole column, and dateutil takes one cell at a time and guesses the
order of day and month for each anew. So Arrow cuts the time of day off all cells at once, and only
the distinct days are parsed, all in the same order.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from sparklsh.arrays import Array
from sparklsh.saved.preparation.cells import BLANKS

# The ways to read 01/02/03. A year of four digits, or a month's name, settles the matter.
ORDERS = {"month first": "%m %d %y", "day first": "%d %m %y", "year first": "%y %m %d"}
_LONGEST = 60  # no date has more characters
_CLOCK = (
    r"^(?P<before>|.*?(?:[ ,]|\dt))(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\b\.?)? ?(?P<zone>[a-z]{1,5})?"
    r" ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?P<after> \d{4}|)$"
)
_NUMERIC_DAY = re.compile(r"(\d{1,4})(?:[-/.年년] ?| )(\d{1,4})(?:[-/.月월] ?| |$)(\d*)[.日일]?")
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
_EPOCH = datetime(1970, 1, 1)
_REMEMBERED_DAYS = 1 << 16  # holds a few decades of days in each order


@dataclass(frozen=True)
class Timestamps:
    """Cells that are cut into a day and a time of day. Each array has the shape (n,)."""

    days: pa.DictionaryArray  # the text without the time; "" if there is none
    seconds: Array  # since that day's midnight, in UTC if a cell says so; NaN without a time
    zones: Array  # "UTC" for any offset, else a name such as "est", or ""
    has_seconds: Array  # tells 1:02:03 from 59:30

    @classmethod
    def of(cls, cells: pa.Array) -> "Timestamps":
        text = pc.utf8_lower(pc.utf8_trim(cells, BLANKS))
        text = pc.if_else(pc.greater(pc.utf8_length(text), _LONGEST), "?", text).fill_null("?")
        text = pc.replace_substring_regex(text, f"[{BLANKS}]+", " ")
        text = pc.replace_substring_regex(text, r"(^| )(\d\d?)( ?[ap]\.?m\b)", r"\1\2:00\3")
        found = pc.extract_regex(text, _CLOCK)
        parts = dict(zip((field.name for field in found.type), found.flatten(), strict=True))

        def words(name: str) -> Array:
            return parts[name].fill_null("").to_numpy(zero_copy_only=False)

        def number(name: str) -> Array:
            digits = pc.replace_substring(pc.utf8_lpad(parts[name], 1, "0"), ",", ".")
            return digits.cast(pa.float64()).to_numpy(zero_copy_only=False)

        half, sign, zone = map(words, ("half", "sign", "zone"))
        hour = number("hour")
        hour = np.where(half == "", hour, hour % 12 + np.where(half == "p", 12, 0))
        offset = np.where(sign == "-", -1, 1) * (60 * number("hours") + number("minutes"))
        seconds = 60 * (60 * hour + number("minute") - offset) + number("second")
        is_utc = (sign != "") | np.isin(zone, ["z", "utc", "gmt"])
        day = pc.binary_join_element_wise(parts["before"], parts["after"], "")
        day = pc.replace_substring_regex(day, r"(\d)t$|,? at $|[ ,]+$", r"\1")
        days = pc.coalesce(day, text).dictionary_encode()
        return cls(days, seconds, np.where(is_utc, "UTC", zone), words("second") != "")

    def midnights(self, order: str) -> Array:
        """Return each cell's day in seconds since 1970, or NaN if it is no day in this order."""
        distinct = np.array([midnight(day, order) for day in self.days.dictionary.to_pylist()])
        return distinct[self.days.indices.to_numpy()]

    @property
    def is_time_alone(self) -> Array:
        has_no_day = pc.equal(self.days.dictionary_decode(), "").to_numpy(zero_copy_only=False)
        return has_no_day & ~np.isnan(self.seconds)

    def values(self, order: str) -> Array:
        """Return seconds that sort as the cells do, and NaN for what is no date or time."""
        whole = self.midnights(order) + np.nan_to_num(self.seconds)
        return np.where(self.is_time_alone, self.seconds, whole)


@lru_cache(_REMEMBERED_DAYS)
def midnight(day: str, order: str) -> float:
    """Return a day in lower case as seconds since 1970, or NaN if it is no day with a year."""
    with suppress(ValueError, OverflowError):
        if numeric := _NUMERIC_DAY.fullmatch(day):
            return (_numeric_day(numeric, order) - _EPOCH).total_seconds()
        if _MONTH.search(day) and re.search(r"\d", day):
            # The parser takes what is missing from the default, so two defaults reveal it.
            one, other = (parser.parse(day, default=datetime(y, 1, 1)) for y in (2000, 2004))
            if one == other and one.tzinfo is None:
                return (one - _EPOCH).total_seconds()
    return math.nan


def _numeric_day(found: re.Match[str], order: str) -> datetime:
    """Parse strictly. A lenient parser would read 30/9 one way and 10/1 the other."""
    day, first, second, third = found.group(0, 1, 2, 3)
    if not third:
        if "." in day or " " in day:
            raise ValueError("this is a number")
        layout = "%Y %m" if len(first) == 4 else "%m %Y"
    elif len(first) == 4:
        layout = "%Y %m %d"
    elif " " in day and "." not in day:
        raise ValueError("this is a number")
    elif len(third) == 4:
        layout = ORDERS[order].replace("%y", "%Y")
    else:
        layout = ORDERS[order]
    return datetime.strptime(f"{first} {second} {third}".strip(), layout)
