"""Order a text column for `--priority`: numbers and dates by their values, and words as text."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import DoubleType, StringType

from sparklsh.cli.reading.columns import Parser
from sparklsh.errors import InputError
from sparklsh.saved.preparation import cells
from sparklsh.saved.preparation.dates import ORDERS, Timestamps, midnight
from sparklsh.spark.batches import Batches
from sparklsh.spark.features import find_field, quoted

_MOST_DIGITS = 40  # a 128-bit number has 39
_DIGITS = rf"^\d{{1,{_MOST_DIGITS}}}$"
# These are no words, and their order as text is not what they mean: 9/30, 1.10.0, 3. Mai 2026.
_NO_WORDS = (
    r"(?i)^[\d\s./:,-]*\d[\d\s./:,-]*$|^\d\d?\.? (de )?\pL+\.? (de )?\d{4}\b"
    r"|^(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\pL*\.?[ -]\d\d?$|^\d\d?-\pL{3}$"
)
_ISO = "write it as numbers, or as dates like 2026-09-30 14:00"


def priority_by_value(
    frame: DataFrame, name: str, decimal: str | None, semicolons: bool = False
) -> Column | None:
    """Return a column that sorts as the cells' values do, or None if the column itself does.

    `decimal` is the user's --decimal, and `semicolons` says that they separated the file's cells.
    """
    field = find_field(frame, name)
    if not isinstance(field.dataType, StringType):
        return None
    found = Batches.of(frame).summaries(PriorityProfile.of, [field.name])
    parse = found[field.name].parser(field.name, decimal, semicolons) if found else None
    if parse is None:
        return None

    def convert(texts: pd.Series) -> pd.Series:
        return parse(pa.array(texts.to_numpy(object, na_value=None), pa.string())).to_pandas()

    kind = StringType() if parse is _padded else DoubleType()
    return sf.pandas_udf(convert, kind)(quoted(field.name))  # type: ignore[call-overload]


@dataclass(frozen=True)
class PriorityProfile:
    """Says what the cells of a column hold. Profiles of parts merge into that of the whole."""

    others: cells.Profile  # of the cells that are no dates or times
    are_digits: bool  # whether all of those are plain digits
    days: frozenset[str]  # as they are written
    zones: frozenset[str]
    examples: dict[str, str]  # a cell of each kind that is there

    @classmethod
    def of(cls, column: pa.Array) -> "PriorityProfile":
        column = pc.unique(column.cast(pa.string()))
        stamps = Timestamps.of(column)
        is_date = np.any([~np.isnan(stamps.midnights(each)) for each in ORDERS], axis=0)
        is_time = stamps.is_time_alone
        is_other = ~(is_date | is_time)
        numbers = pc.coalesce(_numbers(".", column), _numbers(",", column))
        is_number = numbers.is_valid().to_numpy(zero_copy_only=False)
        kinds = {
            "date": is_date,
            "time": is_time & ~stamps.has_seconds,
            "time with seconds": is_time & stamps.has_seconds,
            "number": is_other & is_number,
            "unreadable": is_other & ~is_number & cells.matches(column, _NO_WORDS),
        }
        others = cells.Profile.of(column.filter(is_other), unit=True)
        return cls(
            others,
            int(cells.matches(column, _DIGITS).sum()) == others.filled,
            frozenset(pc.unique(stamps.days.filter(is_date).dictionary_decode()).to_pylist()),
            frozenset(stamps.zones[~is_other & ~np.isnan(stamps.seconds)]),
            {k: column[int(mask.argmax())].as_py()[:60] for k, mask in kinds.items() if mask.any()},
        )

    @classmethod
    def merge(cls, parts: list["PriorityProfile"]) -> "PriorityProfile":
        return cls(
            cells.Profile.merge([part.others for part in parts]),
            all(part.are_digits for part in parts),
            frozenset().union(*(part.days for part in parts)),
            frozenset().union(*(part.zones for part in parts)),
            {kind: cell for part in parts for kind, cell in part.examples.items()},
        )

    def parser(self, name: str, decimal: str | None, semicolons: bool) -> Parser | None:
        """Return the function that gives cells their values, or None if they are words."""
        if not self.examples:
            return None
        if cell := self.examples.get("unreadable"):
            raise _refusal(
                name, f"holds {cell!r}, which cannot be read as a number or a whole date"
            )
        first, *more = self.examples.values()
        if more:
            raise _refusal(name, f"mixes values of two kinds, such as {first!r} and {more[0]!r}")
        if "number" in self.examples:
            return self._number_parser(name, decimal, semicolons)
        if self.others.filled:
            raise _refusal(name, f"mixes {first!r} with text such as {self.others.not_dot!r}")
        if len(self.zones) > 1:
            zones = ", ".join(sorted(zone.upper() or "none" for zone in self.zones))
            raise _refusal(name, f"mixes time zones ({zones})", "give each time its offset")
        return partial(_seconds, _day_order(name, sorted(self.days)))

    def _number_parser(self, name: str, decimal: str | None, semicolons: bool) -> Parser:
        if self.are_digits:
            return _padded
        profile = self.others
        mark = decimal or cells.decimal_mark(name, {name: profile}, semicolons)
        count, text = profile.bad_cells(mark)
        if count:
            raise _refusal(name, f"mixes numbers with text such as {text!r}")
        singulars = {u.removesuffix("s") if len(u) > 2 else u for u in profile.units}  # not ms
        units = sorted(singulars)
        # 10 among $9 is in dollars, but 0.1 among 9% may be either.
        is_money = cells.matches(pa.array(units, pa.string()), r"\p{Sc}").all()
        if units and profile.with_unit < profile.filled and not is_money:
            units.append("none")
        if len(units) > 1:
            raise _refusal(name, f"mixes units ({', '.join(units)})", "convert it to one")
        return partial(_numbers, mark)


def _day_order(name: str, days: list[str]) -> str:
    """Choose the order of day, month and year in which all days can be read."""
    read = {each: np.array([midnight(day, each) for day in days]) for each in ORDERS}
    possible = [each for each, values in read.items() if not np.isnan(values).any()]
    if not possible:
        one, other = (days[np.isnan(read[each]).argmax()] for each in ("month first", "day first"))
        raise _refusal(name, f"mixes orders of day and month, as in {one!r} and {other!r}")
    chosen, *rivals = possible
    rising = np.argsort(read[chosen], kind="stable")
    for rival in rivals:  # another order does no harm if it ranks the days alike
        differs = np.sign(np.diff(read[chosen][rising])) != np.sign(np.diff(read[rival][rising]))
        if differs.any():
            one, other = (days[place] for place in rising[differs.argmax() :][:2])
            raise _refusal(
                name,
                f"is ambiguous: which of {one!r} and {other!r} is later depends on whether they "
                f"are written {chosen} or {rival}",
            )
    return chosen


def _refusal(name: str, cause: str, remedy: str = _ISO) -> InputError:
    return InputError(f"the --priority column '{name}' {cause}; {remedy}")


def _numbers(mark: str, column: pa.Array) -> pa.Array:
    return cells.parse(column, mark, unit=True)


def _padded(column: pa.Array) -> pa.Array:
    """Give whole numbers equal lengths. As floats, long ones such as nanoseconds would tie."""
    return pc.if_else(cells.matches(column, _DIGITS), pc.utf8_lpad(column, _MOST_DIGITS, "0"), None)


def _seconds(order: str, column: pa.Array) -> pa.Array:
    return pa.array(Timestamps.of(column).values(order), from_pandas=True)
