"""Find the columns that number the rows: consecutive whole numbers, each once, in any order."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparklsh.cli.reading.columns import Columns
from sparklsh.model.rows.sums_by_key import Aggregates
from sparklsh.saved.preparation import cells

_FEWEST_ROWS = 10  # fewer measurements could be consecutive by chance
_LARGEST = 2**53  # up to which a float holds every whole number
_WRAP = 2**64  # NumPy's sums of unsigned integers wrap around here


@dataclass(frozen=True)
class _RangeCheck:
    """Checksums that tell whether whole numbers fill a range. They need no shuffle to add up."""

    count: int
    least: int
    most: int
    total: int  # modulo 2^64
    squares: int  # modulo 2^64

    @classmethod
    def merge(cls, parts: list["_RangeCheck"]) -> "_RangeCheck":
        return cls(
            sum(part.count for part in parts),
            min(part.least for part in parts),
            max(part.most for part in parts),
            sum(part.total for part in parts) % _WRAP,
            sum(part.squares for part in parts) % _WRAP,
        )

    @classmethod
    def of_range(cls, least: int, most: int) -> "_RangeCheck":
        def squares_up_to(n: int) -> int:
            return n * (n + 1) * (2 * n + 1) // 6

        count = most - least + 1
        squares = squares_up_to(most) - squares_up_to(least - 1)
        return cls(count, least, most, count * (least + most) // 2 % _WRAP, squares % _WRAP)


_NO_RANGE = _RangeCheck(0, -_LARGEST, _LARGEST, 0, 0)  # merged with any other, it matches no range


def row_number_columns(columns: Columns, numeric: list[str]) -> list[str]:
    """Return those of the numeric columns that hold each row's number. This takes one pass."""
    names = [name for name in numeric if name not in columns.units]
    found = columns.rows.aggregate(_summarise, names) if names else {}
    return [
        name
        for place, name in enumerate(names)
        if (check := found.get(str(place)))
        and check.count >= _FEWEST_ROWS
        and check == _RangeCheck.of_range(check.least, check.most)
    ]


def _summarise(batches: Iterable[pa.RecordBatch]) -> Aggregates:
    checks: dict[int, list[_RangeCheck]] = defaultdict(list)
    for batch in filter(len, batches):
        for place, column in enumerate(batch.columns):
            if _NO_RANGE not in checks[place][-1:]:  # the first batch rules out most columns
                checks[place].append(_check(column))
    return {str(place): _RangeCheck.merge(parts) for place, parts in checks.items()}


def _check(column: pa.Array) -> _RangeCheck:
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        column = cells.parse(column, ".")
    values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    is_whole = (np.abs(values) < _LARGEST) & (values == np.round(values))
    if not is_whole.all() or len(np.unique(values)) < len(values):
        return _NO_RANGE
    wrapping = values.astype(np.int64).view(np.uint64)
    total, squares = int(wrapping.sum()), int((wrapping * wrapping).sum())
    return _RangeCheck(len(values), int(values.min()), int(values.max()), total, squares)
