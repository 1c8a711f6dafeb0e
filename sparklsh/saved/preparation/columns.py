"""Turns one column of a table into features: a number, a date's days, or a category's flags."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.saved.preparation import cells
from sparklsh.saved.preparation.dates import ORDERS, Timestamps, midnight

DAY_SECONDS = 86_400
ISO_ORDER = "year first"
_MOST_CATEGORIES = 100  # each is a feature; a column with more holds names, ids or free text
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())
_NUMERIC_TYPES = (
    pa.types.is_integer,
    pa.types.is_floating,
    pa.types.is_decimal,
    pa.types.is_boolean,
)
_TICKS_A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


@dataclass(frozen=True)
class InputColumn:
    """Names a column that the fit read, and says how its cells become features."""

    name: str
    unit: str | None = None
    decimal_mark: str = "."
    categories: list[str] | None = None  # each is a feature of 0 or 1; "" is a missing one
    day_order: str | None = None  # if it holds dates, how to read 01/02/03

    @property
    def is_number(self) -> bool:
        return not (self.categories or self.day_order)

    @property
    def feature_names(self) -> list[str]:
        if self.categories:
            return [f"{self.name}={category or '(missing)'}" for category in self.categories]
        return [self.name]

    def check_units(self, units: Sequence[str]) -> None:
        """Refuse values in another unit than the fit's. Bare numbers contradict no unit."""
        if self.unit and (others := sorted(set(units) - {self.unit})):
            raise InputError(
                f"column '{self.name}' is in {', '.join(others)}, but the model was fitted on "
                f"{self.unit}; convert it"
            )

    def wrong_type(self, found: str) -> InputError:
        fitted = "categories" if self.categories else "dates" if self.day_order else "numbers"
        return InputError(
            f"column '{self.name}' holds {found}, but the model was fitted on {fitted}"
        )

    def numbers(self, values: pa.Array) -> Array:
        """Return (n,) floats, with NaN for a missing or bad cell; or (n, categories) flags."""
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        if values.null_count == len(values):  # such a column's type is an accident
            values = pa.nulls(len(values), pa.string())
        if values.type in _TEXT_TYPES:
            values = values.cast(pa.string())
        if self.categories:
            return self._flags(values, self.categories)
        if self.day_order:
            return self._days(values, self.day_order)
        if values.type == pa.string():
            values = self._parsed(values)
        elif not any(is_kind(values.type) for is_kind in _NUMERIC_TYPES):
            raise self.wrong_type(str(values.type))
        return _floats(values)

    def _flags(self, values: pa.Array, categories: list[str]) -> Array:
        """Give a category that the fit did not see only zeros."""
        if not (values.type == pa.string() or pa.types.is_integer(values.type)):
            raise self.wrong_type(str(values.type))
        places = _floats(pc.index_in(_trimmed(values), pa.array(categories)))
        return (places[:, None] == np.arange(len(categories))).astype(np.float64)

    def _days(self, values: pa.Array, order: str) -> Array:
        """Count the days since 1970. A time of day is a fraction."""
        if values.type == pa.string():
            encoded = values.fill_null("").dictionary_encode()
            stamps = Timestamps.of(encoded.dictionary)
            seconds = stamps.midnights(order) + np.nan_to_num(stamps.seconds)
            return seconds[encoded.indices.to_numpy()] / DAY_SECONDS if len(values) else seconds
        if pa.types.is_date(values.type):
            values = values.cast(pa.timestamp("ms"))
        if not pa.types.is_timestamp(values.type):
            raise self.wrong_type(str(values.type))
        return _floats(values.cast(pa.int64())) / _TICKS_A_SECOND[values.type.unit] / DAY_SECONDS

    def _parsed(self, texts: pa.Array) -> pa.Array:
        profile = cells.Profile.of(texts, unit=True)
        self.check_units(sorted(profile.units))
        if profile.filled and not profile.numbers:
            raise self.wrong_type(f"text such as {profile.not_dot!r}")
        if profile.own_mark not in (None, self.decimal_mark):
            raise InputError(
                f"column '{self.name}' has the decimal mark '{profile.own_mark}', but the fit's "
                f"had '{self.decimal_mark}'; convert it to numbers"
            )
        return cells.parse(texts, self.decimal_mark, unit=True)


def _floats(values: pa.Array) -> Array:
    return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _trimmed(values: pa.Array) -> pa.Array:
    return pc.utf8_trim(values.cast(pa.string()).fill_null(""), cells.BLANKS)


@dataclass(frozen=True)
class TextValues:
    """Lists what a column of text holds. Those of parts merge into that of the whole."""

    first: list[str]  # its distinct values in order, up to one more than a category may have
    days: frozenset[str]  # as they are written
    dates: int  # how many cells

    @classmethod
    def of(cls, column: pa.Array) -> "TextValues":
        found = pc.value_counts(_trimmed(column))
        values, counts = found.field("values"), found.field("counts").to_numpy()
        stamps = Timestamps.of(values)
        is_date = np.any([~np.isnan(stamps.midnights(order)) for order in ORDERS], axis=0)
        days = pc.unique(stamps.days.filter(is_date).dictionary_decode())
        first = values.sort()[: _MOST_CATEGORIES + 1]
        return cls(first.to_pylist(), frozenset(days.to_pylist()), int(counts[is_date].sum()))

    @classmethod
    def merge(cls, parts: list["TextValues"]) -> "TextValues":
        return cls(
            sorted({value for part in parts for value in part.first})[: _MOST_CATEGORIES + 1],
            frozenset().union(*(part.days for part in parts)),
            sum(part.dates for part in parts),
        )

    def column(self, name: str, filled: int) -> InputColumn | None:
        """Describe a column of so many filled cells as dates or a category. None means numbers."""
        if 2 * self.dates >= filled:  # the other cells are then errors
            return InputColumn(name, day_order=self._day_order(name))
        if cells.Profile.of(pa.array(self.first)).is_numeric:  # amounts, and many an "unknown"
            return None
        if len(self.first) > _MOST_CATEGORIES:
            raise InputError(
                f"column '{name}' holds text such as {self.first[-1][:60]!r}, with over "
                f"{_MOST_CATEGORIES} different values, which is too many for a category. Group "
                "them or leave the column out; --embed compares texts by their meaning"
            )
        return InputColumn(name, categories=self.first)

    def _day_order(self, name: str) -> str:
        """Choose the order that reads the most days, and refuse if another reads them otherwise."""
        days = sorted(self.days)
        read = {order: np.array([midnight(day, order) for day in days]) for order in ORDERS}
        unread = {order: np.isnan(seconds).sum() for order, seconds in read.items()}
        *rivals, chosen = [order for order in ORDERS if unread[order] == min(unread.values())]
        for rival in rivals:
            differs = ~np.isclose(read[chosen], read[rival], rtol=0, equal_nan=True)
            if differs.any():
                raise InputError(
                    f"in column '{name}', {days[differs.argmax()]!r} could be written {rival} or "
                    f"{chosen}; write its dates like 2026-09-30"
                )
        return chosen
