"""Draws a quota of rows from each cluster: those with the smallest hashes. No vector is shuffled.

1. Rows are counted in cells. A cell is one cluster's rows in one range of hashes.
2. The counts show in which cell each quota runs out. Sorting only those cells gives each cluster a
   threshold: the last hash to take.
3. A second reading of the table keeps the rows up to their cluster's threshold.
"""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as sf
from pyspark.sql.types import StructField

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.spark.features import quoted
from sparklsh.spark.session import keep
from sparklsh.spark.storage import to_frame, to_table

LABEL, _HASH = "sparklsh_label", "sparklsh_hash"
_CELLS = 1 << 16  # the driver holds about this many counts
_HASH_BITS = 63  # so that a hash is never negative as one of Spark's longs
_UNHASHABLE = ("map<", "variant")


def drawn(
    frame: DataFrame,
    labelled: Callable[[DataFrame], DataFrame],
    quotas_for: Callable[[Array], Array],
    k: int,
    seed: int,
) -> DataFrame:
    """Return the chosen rows, cached.

    `labelled` adds the column LABEL to a frame. `quotas_for` turns (k,) sizes into (k,) quotas.
    """
    hashed = frame.withColumn(_HASH, _row_hash(frame, seed))
    bits = max(0, (_CELLS // k).bit_length() - 1)  # a cluster has 2 ** bits cells
    cell = sf.shiftleft(sf.col(LABEL).cast("long"), bits) + sf.shiftright(_HASH, _HASH_BITS - bits)
    with ExitStack() as cleanup:
        narrow = labelled(hashed).select(cell.alias("cell"), _HASH).dropna()
        keep(narrow, cleanup)
        counts = np.zeros((k, 1 << bits), np.int64)
        table = to_table(narrow.groupBy("cell").count())
        counts.flat[table["cell"].to_numpy()] = table["count"].to_numpy()
        quotas = quotas_for(counts.sum(axis=1))
        thresholds = _thresholds(narrow, counts, quotas, bits)
    chosen = _up_to(hashed, labelled, thresholds).drop(LABEL, _HASH)
    with ExitStack() as unless_returned:
        keep(chosen, unless_returned)
        if (found := chosen.count()) != quotas.sum():
            raise InputError(
                f"{found:,} rows were found, of {quotas.sum():,} that were chosen: the table "
                "changes each time that it is read, as with uuid(). Write it out first"
            )
        unless_returned.pop_all()
    return chosen


def _row_hash(frame: DataFrame, seed: int) -> Column:
    """Hash all of a row's values to a number that is not negative."""

    def hashable(field: StructField) -> Column:
        is_plain = not any(kind in field.dataType.simpleString() for kind in _UNHASHABLE)
        return quoted(field.name) if is_plain else quoted(field.name).cast("string")

    # Spark's hash passes over a null, so it would not tell which column held it.
    nulls = (quoted(name).isNull() for name in frame.columns)
    return sf.shiftrightunsigned(sf.xxhash64(sf.lit(seed), *map(hashable, frame.schema), *nulls), 1)


def _thresholds(narrow: DataFrame, counts: Array, quotas: Array, bits: int) -> pa.Table:
    """Find each cluster's `last` hash to take, how many `copies` have it, and how many to take."""
    clusters = np.flatnonzero(quotas)
    reached = np.cumsum(counts[clusters], axis=1)
    ranges = (reached < quotas[clusters, None]).sum(axis=1)
    before = reached[np.arange(len(clusters)), ranges] - counts[clusters, ranges]
    cells = pa.table({"cell": (clusters << bits) + ranges, "lacking": quotas[clusters] - before})
    last_cells = to_frame(narrow.sparkSession, cells, "cell long, lacking long")
    copies = narrow.join(sf.broadcast(last_cells), "cell").groupBy("cell", "lacking", _HASH).count()
    earlier = sf.sum("count").over(Window.partitionBy("cell").orderBy(_HASH)) - sf.col("count")
    last = copies.withColumn("wanted", sf.col("lacking") - earlier)
    last = last.where("wanted between 1 and count")
    table = to_table(last.select(sf.shiftright("cell", bits), _HASH, "count", "wanted"))
    return table.rename_columns(["cluster", "last", "copies", "wanted"])


def _up_to(
    hashed: DataFrame, labelled: Callable[[DataFrame], DataFrame], thresholds: pa.Table
) -> DataFrame:
    """Keep the rows up to the thresholds. Equal rows share a hash, so a quota may split them."""
    spark = hashed.sparkSession
    columns = list(map(quoted, hashed.columns))
    last, wanted = thresholds["last"].to_numpy(), thresholds["wanted"].to_numpy()
    is_split = wanted < thresholds["copies"].to_numpy()
    limits = pa.table(
        [thresholds["cluster"], np.where(is_split, last - 1, last)], [LABEL, "sparklsh_limit"]
    )
    limits = sf.broadcast(to_frame(spark, limits, f"{LABEL} long, sparklsh_limit long"))
    rows = labelled(hashed.where(sf.col(_HASH) <= int(last.max()))).join(limits, LABEL)
    rows = rows.where(f"{_HASH} <= sparklsh_limit").select(*columns)
    if not is_split.any():
        return rows
    split = pa.table([last[is_split], wanted[is_split]], [_HASH, "sparklsh_wanted"])
    wanted_copies = to_frame(spark, split, f"{_HASH} long, sparklsh_wanted long")
    copies = hashed.join(sf.broadcast(wanted_copies), _HASH)
    number = sf.row_number().over(Window.partitionBy(_HASH).orderBy(_HASH))
    copies = copies.withColumn(LABEL, number).where(f"{LABEL} <= sparklsh_wanted")
    return rows.union(copies.select(*columns))
