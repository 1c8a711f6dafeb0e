"""What the two kinds of neighbour index have in common, and the table that either one saves."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from sparklsh.arrays import Array
from sparklsh.model.rows.blocks import Block
from sparklsh.pairs.neighbours.audit import Request
from sparklsh.pairs.neighbours.lists import Lists
from sparklsh.pairs.neighbours.router import Router
from sparklsh.pairs.neighbours.shard import Effort
from sparklsh.spark.features import FeatureSource, list_array

LISTS = "ids array<binary>, distances array<double>"
Listed = tuple[Block, Array]  # reference rows, and the (n, 2) cells that list them


@dataclass(frozen=True, eq=False)
class QuerySample:
    """Holds some of a table's queries, and what one reading of it has shown."""

    rows: Array  # (m, d)
    own_ids: pa.Array | None  # (m,) as bytes, if a query's own row is to be left out
    count: int  # of all valid queries
    skipped: int
    partitions: int


class Index(ABC):
    """Holds a reference so that it can be searched."""

    router: Router
    shards: int

    @abstractmethod
    def search(self, spark: SparkSession, rows: Array, count: int, effort: Effort) -> Lists:
        """Have the executors search for a few (n, d) queries that the driver holds."""

    @abstractmethod
    def with_lists(
        self,
        source: FeatureSource,
        name: str,
        request: Request,
        effort: Effort,
        sample: QuerySample | None,
    ) -> DataFrame:
        """Add a struct of `LISTS`, whose fields are null in the rows that are skipped."""

    @abstractmethod
    def save_rows(self, spark: SparkSession, path: str) -> None:
        """Write the reference as a `schema.REFERENCE_TABLE`."""


def saved_batch(rows: Array, keys: pa.Array, cells: Array) -> pa.RecordBatch:
    """Lay out reference rows as `schema.REFERENCE_TABLE` has them."""
    values = {
        name: list_array(rows if rows.dtype == dtype else np.empty((len(rows), 0), dtype))
        for name, dtype in (("floats", np.float32), ("doubles", np.float64))
    }
    cell_lists = list_array(cells.astype(np.int32))
    return pa.RecordBatch.from_pydict(
        {"key": keys.cast(pa.binary()), **values, "cells": cell_lists}
    )


def read_saved(router: Router, batches: Iterable[pa.RecordBatch]) -> Iterator[Listed]:
    """Read what `saved_batch` laid out."""
    for batch in batches:
        for name in ("floats", "doubles"):
            some = batch.filter(pa.array(batch[name].value_lengths().to_numpy() > 0))
            if len(some):
                rows = some[name].flatten().to_numpy().reshape(len(some), -1)
                block = Block.of(rows, cosine=router.cosine)
                keys = some["key"].to_numpy(zero_copy_only=False)
                cells = some["cells"].flatten().to_numpy().reshape(-1, 2)
                yield Block(block.rows, block.weights, block.ids, keys), cells
