"""Leaving out the rows of a typed table that are not data: titles, blank rows and totals."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.files.sheet import Sheet, strings
from sparklsh.files.text import cells
from sparklsh.files.text.cells import BLANKS
from sparklsh.files.text.dialect import Dialect
from sparklsh.rows.tallies import Tallies, Tally, merge_tallies

log = logging.getLogger("sparklsh")

SPARE_CELLS = 2  # beyond the header's, to catch rows that are longer
_TOTAL = r"(?i)^((grand )?totals?|sum|summe|gesamt|totale)[ :]*$"
_SUMMED_COLUMNS = 20  # one that adds up is proof enough
_IGNORED = BLANKS + '"\x1a'
_FENCE = "```"  # of a table that was copied from Markdown


@dataclass(frozen=True)
class _Example:
    text: str

    @classmethod
    def merge(cls, parts: list["_Example"]) -> "_Example":
        return min(parts, key=lambda part: part.text)


def tidied(raw: Sheet, dialect: Dialect, path: str) -> Sheet:
    """From all rows as text, with spare cells, to the named columns of the data."""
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
    drops_totals = False
    if "sums" in found and found["totals"].sums.any():
        # A row that is called a total is one only if it adds up.
        differences, magnitudes = found["sums"].sums
        drops_totals = bool((np.abs(differences) < 1e-4 * magnitudes).any())
        if drops_totals:
            log.info("left out the row of totals")
        else:
            log.warning(
                "a row is labelled as a total, but is not the sum of the others; it is kept"
            )
    return raw.mapped(partial(_tidy, dialect, drops_totals), strings(dialect.names))


def _joined(columns: list[pa.Array]) -> pa.Array:
    whole = pc.binary_join_element_wise(*columns, "", null_handling="replace")
    return pc.replace_substring_regex(whole, f"[{_IGNORED}]", "")


def _data_rows(batch: pa.RecordBatch, dialect: Dialect) -> pa.RecordBatch:
    above = ["".join(c for c in "".join(row) if c not in _IGNORED) for row in dialect.above]
    return batch.filter(pc.invert(pc.is_in(_joined(batch.columns), pa.array(["", _FENCE, *above]))))


def _is_total(batch: pa.RecordBatch) -> Array:
    return cells.matches(pc.coalesce(*batch.columns[:2]), _TOTAL)


def _survey(dialect: Dialect, batches: Iterable[pa.RecordBatch]) -> Tallies:
    parts: list[Tallies] = []
    for batch in (_data_rows(batch, dialect) for batch in batches):
        long = np.flatnonzero(cells.matches(_joined(batch.columns[-SPARE_CELLS:]), "."))
        if len(long):
            row = (column[int(long[0])].as_py() or "" for column in batch.columns)
            parts.append({"too long": _Example(dialect.delimiter.join(row)[:200])})
        for column in batch.columns if dialect.delimiter == "\t" else ():
            if len(swallowed := np.flatnonzero(cells.matches(column, r"\n.*\t.*\r?\n.*\t"))):
                parts.append({"swallowed": _Example(column[int(swallowed[0])].as_py()[:60])})
        totals, columns = _is_total(batch), batch.columns[:-SPARE_CELLS][:_SUMMED_COLUMNS]
        readings = [cells.parse(column, mark) for column in columns for mark in ".,"]
        numbers = np.column_stack([r.to_numpy(zero_copy_only=False) for r in readings])
        numbers = np.where(np.isfinite(numbers), numbers, 0)
        sums = np.stack([np.where(totals, -1, 1) @ numbers, np.abs(numbers).sum(axis=0)])
        parts.append({"totals": Tally.total(totals.sum()), "sums": Tally(np.arange(2), sums)})
    return merge_tallies(parts)


def _tidy(
    dialect: Dialect, drops_totals: bool, batches: Iterable[pa.RecordBatch]
) -> Iterator[list[pa.Array]]:
    for batch in (_data_rows(batch, dialect) for batch in batches):
        yield (batch.filter(~_is_total(batch)) if drops_totals else batch).columns[:-SPARE_CELLS]
