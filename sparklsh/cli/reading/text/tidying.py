"""Leave out the rows of a CSV file or workbook that are not data: titles, blank rows and totals.

A title is known by its position at the top of a file, and a row of totals by its position at the
end. What a row says never removes it from anywhere else.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql.types import StringType, StructField, StructType

from sparklsh.arrays import Array
from sparklsh.cli.reading.text.dialect import Dialect
from sparklsh.errors import InputError
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey, merge_aggregates
from sparklsh.saved.preparation import cells
from sparklsh.saved.preparation.cells import BLANKS
from sparklsh.spark.batches import Batches

log = logging.getLogger("sparklsh")

SPARE_CELLS = 2  # so many cells are read beyond the header's, to catch rows that are longer
_TOTAL = r"(?i)^((grand )?totals?|sum|summe|gesamt|totale)[ :]*$"
_ROUNDING = 0.01  # a total may be off by this share, since its cells may be shown rounded
_TWO_ROWS = r"\n.*\t.*\r?\n.*\t"
_IGNORED = BLANKS + '"\x1a'
_FENCE = "```"  # stands around a table that was copied from Markdown


class _Position(NamedTuple):
    file: int
    block: int  # the byte at which the task that read the row began
    row: int  # among the block's rows that are not blank


@dataclass(frozen=True)
class _Example:
    """A text to show in a message. Of several, the same one is always kept."""

    text: str

    @classmethod
    def merge(cls, parts: list["_Example"]) -> "_Example":
        return min(parts, key=lambda part: part.text)


@dataclass(frozen=True)
class _LastRows:
    """The last row of each file, with its cells if it is labelled as a total."""

    by_file: dict[int, tuple[_Position, list[str | None] | None]]

    @classmethod
    def merge(cls, parts: list["_LastRows"]) -> "_LastRows":
        rows = sorted((row for part in parts for row in part.by_file.values()), key=lambda r: r[0])
        return cls({position.file: (position, total) for position, total in rows})


def tidied(raw: Batches, dialect: Dialect, path: str) -> Batches:
    """Keep the rows of data, under their columns' names.

    `raw` has the cells as text, the spare cells, two columns that say where a row is (a number
    for its file, and the byte at which its task began), and then any partition keys.
    """
    found = raw.aggregate(partial(_survey, dialect))
    if "too long" in found:
        raise InputError(
            f"a row of {path} has more than the table's {len(dialect.names)} cells: "
            f"{found['too long'].text!r}"
        )
    if "swallowed" in found:
        log.warning(
            "a quoted cell of %s seems to hold whole rows: %r. If quotes are plain text there, "
            "pass --quoting none",
            *(path, found["swallowed"].text),
        )
    last_rows = found["last"].by_file.values() if "last" in found else []
    totals = _true_totals(raw, dialect, {place: row for place, row in last_rows if row})
    keys = raw.columns[_first_key(dialect) :]
    return raw.mapped(partial(_tidy, dialect, totals), strings([*dialect.names, *keys]))


def strings(names: Iterable[str]) -> StructType:
    return StructType([StructField(name, StringType()) for name in names])


def _first_key(dialect: Dialect) -> int:
    return len(dialect.names) + SPARE_CELLS + 2


def _true_totals(
    raw: Batches, dialect: Dialect, labelled: dict[_Position, list[str | None]]
) -> set[_Position]:
    """Find the labelled last rows that add up, with one more pass if there are any."""
    if not labelled:
        return set()
    sums = raw.aggregate(partial(_sum_files, dialect, {place.file for place in labelled}))
    totals = {place for place, row in labelled.items() if _adds_up(row, sums[str(place.file)].sums)}
    if totals:
        log.info("left out the row of totals")
    if len(totals) < len(labelled):
        log.warning("the last row is labelled as a total, but does not add up; it is kept")
    return totals


def _adds_up(row: list[str | None], sums: Array) -> bool:
    """Compare each number of a row with the rest of its column.

    `sums` is (2, columns): the sums under each decimal mark, with the row itself in them.
    """
    totals = _numbers(pa.array(row, pa.string()))
    is_number = np.isfinite(totals).any(axis=0)
    agrees = np.isclose(sums - totals, totals, rtol=_ROUNDING).any(axis=0)
    return bool(np.nan_to_num(totals).any() and agrees[is_number].all())


def _numbers(texts: pa.Array) -> Array:
    """Read cells under both decimal marks, as (2, cells), with NaN for what is no number."""
    readings = (cells.parse(texts, mark, unit=True) for mark in ".,")
    return np.stack([reading.to_numpy(zero_copy_only=False) for reading in readings])


def _sum_files(dialect: Dialect, files: set[int], batches: Iterable[pa.RecordBatch]) -> Aggregates:
    parts: list[Aggregates] = []
    for rows, first in _data_rows(batches, dialect):
        if first.file in files:
            sums = [np.nansum(_numbers(c), axis=1) for c in rows.columns[: len(dialect.names)]]
            parts.append({str(first.file): SumsByKey(np.arange(2), np.column_stack(sums))})
    return merge_aggregates(parts)


def _joined(columns: list[pa.Array]) -> pa.Array:
    """Join each row's cells into one text, without blanks or quotes."""
    whole = pc.binary_join_element_wise(*columns, "", null_handling="replace")
    return pc.replace_substring_regex(whole, f"[{_IGNORED}]", "")


def _data_rows(
    batches: Iterable[pa.RecordBatch], dialect: Dialect
) -> Iterator[tuple[pa.RecordBatch, _Position]]:
    """Yield runs of one block's rows, and where each starts. Blank rows and titles are left out."""
    above = [re.sub(f"[{_IGNORED}]", "", "".join(row)) for row in dialect.above]
    blank = [""]
    if above and above[0].startswith(_FENCE):
        blank.append(_FENCE)
    width = len(dialect.names) + SPARE_CELLS
    seen = Counter[tuple[int, int]]()
    for batch in batches:
        texts = _joined(batch.columns[:width])
        is_filled = pc.invert(pc.is_in(texts, pa.array(blank)))
        batch, texts = batch.filter(is_filled), texts.filter(is_filled)
        if not len(batch):
            continue
        places = np.column_stack([column.to_numpy() for column in batch.columns[width:][:2]])
        changes = np.flatnonzero((places[1:] != places[:-1]).any(axis=1)) + 1
        for start, stop in zip([0, *changes], [*changes, len(batch)], strict=True):
            file, block = map(int, places[start])
            before = seen[file, block]
            seen[file, block] += int(stop - start)
            titles = 0
            if block == 0 and before < len(above):
                top = texts[start:stop][: len(above) - before]
                titles = _count_titles(top.to_pylist(), above)
            if start + titles < stop:
                yield batch[start + titles : stop], _Position(file, block, before + titles)


def _count_titles(top: list[str], above: list[str]) -> int:
    """Count a file's first rows that are those `above` its data, in their order.

    Some of those may be missing, since a title far to the right is a blank row to Spark.
    """
    left = iter(above)
    return sum(1 for _ in takewhile(lambda text: text in left, top))


def _survey(dialect: Dialect, batches: Iterable[pa.RecordBatch]) -> Aggregates:
    """Find each file's last row, a row that is too long, and a cell that has swallowed rows."""
    parts: list[Aggregates] = []
    width = len(dialect.names)
    for rows, first in _data_rows(batches, dialect):
        columns = rows.columns[: width + SPARE_CELLS]
        if len(long := np.flatnonzero(cells.matches(_joined(columns[width:]), "."))):
            row = (column[int(long[0])].as_py() or "" for column in columns)
            parts.append({"too long": _Example(dialect.delimiter.join(row)[:200])})
        if dialect.delimiter == "\t":
            for column in columns:
                if len(swallowed := column.filter(cells.matches(column, _TWO_ROWS))):
                    parts.append({"swallowed": _Example(swallowed[0].as_py()[:60])})
        # A footnote of one cell may follow the totals.
        filled = sum(column.is_valid().to_numpy(zero_copy_only=False) for column in columns)
        if len(full := np.flatnonzero(filled > 1)):
            last = int(full[-1])
            total = _as_total([column[last].as_py() for column in columns[:width]])
            position = first._replace(row=first.row + last)
            parts.append({"last": _LastRows({first.file: (position, total)})})
    return merge_aggregates(parts)


def _as_total(row: list[str | None]) -> list[str | None] | None:
    """Return the cells if the row is called a total. The first is its label, or an index."""
    is_labelled = cells.matches(pa.array(row[:2], pa.string()), _TOTAL).any()
    return [None, *row[1:]] if is_labelled else None


def _tidy(
    dialect: Dialect, totals: set[_Position], batches: Iterable[pa.RecordBatch]
) -> Iterator[list[pa.Array]]:
    by_block = {(place.file, place.block): place.row for place in totals}
    for rows, first in _data_rows(batches, dialect):
        if (total := by_block.get((first.file, first.block))) is not None:
            rows = rows.filter(first.row + np.arange(len(rows)) != total)
        yield [*rows.columns[: len(dialect.names)], *rows.columns[_first_key(dialect) :]]
