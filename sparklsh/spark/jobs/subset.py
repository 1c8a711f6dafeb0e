"""Drawing a quota of rows from each cluster, by a hash of each row, with no vector moved.

Only clusters and hashes are counted and sorted. They give each cluster a last hash to take, and
a second reading of the table keeps the rows up to it.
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

LABEL, _LOT = "sparklsh_label", "sparklsh_lot"
_CELLS = 1 << 16  # of clusters by stretches of hashes; only one a cluster needs sorting
_LOT_BITS = 63  # of a hash, so that it is never negative as one of Spark's longs
_UNHASHABLE = ("map<", "variant")


def drawn(
    frame: DataFrame,
    labelled: Callable[[DataFrame], DataFrame],
    quotas_for: Callable[[Array], Array],
    k: int,
    seed: int,
) -> DataFrame:
    """The cached rows. `labelled` adds the column LABEL; `quotas_for` takes the clusters' sizes."""
    lots = frame.withColumn(_LOT, _lot(frame, seed))
    bits = max(0, (_CELLS // k).bit_length() - 1)
    cell = sf.shiftleft(sf.col(LABEL).cast("long"), bits) + sf.shiftright(_LOT, _LOT_BITS - bits)
    with ExitStack() as cleanup:
        narrow = labelled(lots).select(cell.alias("cell"), _LOT).dropna()
        keep(narrow, cleanup)
        counts = np.zeros((k, 1 << bits), np.int64)
        if table := to_table(narrow.groupBy("cell").count()):
            counts.flat[table["cell"].to_numpy()] = table["count"].to_numpy()
        quotas = quotas_for(counts.sum(axis=1))
        ends = _ends(narrow, counts, quotas, bits)
    chosen = _up_to(lots, labelled, ends).drop(LABEL, _LOT)
    with ExitStack() as unless_returned:
        keep(chosen, unless_returned)
        if (found := chosen.count()) != quotas.sum():
            raise InputError(
                f"{found:,} rows were found, of {quotas.sum():,} that were chosen: the table "
                "changes each time that it is read, as with uuid(). Write it out first"
            )
        unless_returned.pop_all()
    return chosen


def _lot(frame: DataFrame, seed: int) -> Column:
    """A hash of all of a row's values, which is not negative."""

    def hashable(field: StructField) -> Column:
        is_plain = not any(kind in field.dataType.simpleString() for kind in _UNHASHABLE)
        return quoted(field.name) if is_plain else quoted(field.name).cast("string")

    # Spark's hash passes over a null, so it would not tell which column held it.
    gaps = (quoted(name).isNull() for name in frame.columns)
    return sf.shiftrightunsigned(sf.xxhash64(sf.lit(seed), *map(hashable, frame.schema), *gaps), 1)


def _ends(narrow: DataFrame, counts: Array, quotas: Array, bits: int) -> pa.Table:
    """For each cluster with a quota: the last lot to take, its copies, and how many are wanted."""
    clusters = np.flatnonzero(quotas)
    reached = np.cumsum(counts[clusters], axis=1)
    stretches = (reached < quotas[clusters, None]).sum(axis=1)
    before = reached[np.arange(len(clusters)), stretches] - counts[clusters, stretches]
    cells = pa.table({"cell": (clusters << bits) + stretches, "lacking": quotas[clusters] - before})
    last_cells = to_frame(narrow.sparkSession, cells, "cell long, lacking long")
    lots = narrow.join(sf.broadcast(last_cells), "cell").groupBy("cell", "lacking", _LOT).count()
    earlier = sf.sum("count").over(Window.partitionBy("cell").orderBy(_LOT)) - sf.col("count")
    lots = lots.withColumn("wanted", sf.col("lacking") - earlier).where(
        "wanted between 1 and count"
    )
    table = to_table(lots.select(sf.shiftright("cell", bits), _LOT, "count", "wanted"))
    assert table is not None
    return table.rename_columns(["cluster", "last", "copies", "wanted"])


def _up_to(
    lots: DataFrame, labelled: Callable[[DataFrame], DataFrame], ends: pa.Table
) -> DataFrame:
    """Rows that are equal in every column share a lot, so those at an end are counted out."""
    spark, columns = lots.sparkSession, [*map(quoted, lots.columns)]
    last, wanted = ends["last"].to_numpy(), ends["wanted"].to_numpy()
    is_parted = wanted < ends["copies"].to_numpy()
    bars = pa.table([ends["cluster"], last - is_parted], [LABEL, "sparklsh_bar"])
    bars = sf.broadcast(to_frame(spark, bars, f"{LABEL} long, sparklsh_bar long"))
    rows = labelled(lots.where(sf.col(_LOT) <= int(last.max()))).join(bars, LABEL)
    rows = rows.where(f"{_LOT} <= sparklsh_bar").select(*columns)
    if not is_parted.any():
        return rows
    parted = pa.table([last[is_parted], wanted[is_parted]], [_LOT, "sparklsh_wanted"])
    copies = lots.join(
        sf.broadcast(to_frame(spark, parted, f"{_LOT} long, sparklsh_wanted long")), _LOT
    )
    number = sf.row_number().over(Window.partitionBy(_LOT).orderBy(_LOT))
    copies = copies.withColumn(LABEL, number).where(f"{LABEL} <= sparklsh_wanted")
    return rows.union(copies.select(*columns))
