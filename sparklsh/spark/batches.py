"""Arrow batches that are in Spark or on the driver. The same functions run on both.

This is the short cut for small tables: on the driver, a pass over the rows costs no Spark job.
SMALL_BYTES is its one limit. A command compares its files with that. A fit cannot know its table's
size beforehand, so `packing` brings the rows along with its counts for as long as they are so few.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructField, StructType

from sparklsh.model.rows.sums_by_key import Aggregates, merge_aggregates
from sparklsh.spark.features import quoted
from sparklsh.spark.records import Records
from sparklsh.spark.reduce import aggregate
from sparklsh.spark.storage import to_frame, to_table

S = TypeVar("S")
Mapper = Callable[[Iterable[pa.RecordBatch]], Iterator[list[pa.Array]]]

SMALL_BYTES = 256 << 10  # a smaller table takes less time to process than a job takes to start
_FEW_COUNTS_BYTES = 1024


@dataclass(frozen=True, eq=False)
class Batches:
    """A table's rows. Tasks and mappers must take its columns by position, and not by name."""

    data: DataFrame | pa.Table
    schema: StructType

    @classmethod
    def of(cls, frame: DataFrame, is_small: bool = False) -> "Batches":
        """Wrap a DataFrame. A small one comes to the driver now, in one job."""
        return cls(to_table(frame, in_one_job=True) if is_small else frame, frame.schema)

    @classmethod
    def union(cls, parts: list["Batches"], spark: SparkSession | None) -> "Batches":
        """Stack tables by their columns' names. `spark` is needed if any of them is in Spark."""
        if all(part.is_on_driver for part in parts):
            table = pa.concat_tables(part.data.select(parts[0].columns) for part in parts)
            return cls(table.combine_chunks(), parts[0].schema)
        assert spark is not None
        return cls.of(reduce(DataFrame.unionByName, (part.frame(spark) for part in parts)))

    @property
    def columns(self) -> list[str]:
        return self.schema.names

    @property
    def is_on_driver(self) -> bool:
        return isinstance(self.data, pa.Table)

    def is_empty(self) -> bool:
        return self.data.isEmpty() if isinstance(self.data, DataFrame) else not len(self.data)

    def frame(self, spark: SparkSession) -> DataFrame:
        if isinstance(self.data, DataFrame):
            return self.data
        plain = _plain(self.schema)
        return to_frame(spark, self.data.rename_columns(plain.names), plain).toDF(*self.columns)

    def aggregate(
        self,
        task: Callable[[Iterator[pa.RecordBatch]], Aggregates],
        names: list[str] | None = None,
        result_bytes: int = _FEW_COUNTS_BYTES,
    ) -> Aggregates:
        """Run a task on each partition of the named columns, or of all, and merge the results."""
        names = names or self.columns
        if isinstance(self.data, pa.Table):
            return task(iter(self.data.select(names).to_batches()))
        chosen = self.data.select(*(quoted(name).alias(f"c{n}") for n, name in enumerate(names)))
        return aggregate(Records(chosen, raw=True), lambda part: [task(part)], result_bytes)

    def summaries(self, summarise: Callable[[pa.Array], S], names: list[str]) -> dict[str, S]:
        """Summarise each named column, in one pass. A table without rows gives no summaries.

        The summaries of a column's batches are combined by their class's `merge`.
        """
        return self.aggregate(partial(_summaries, summarise, names), names) if names else {}

    def mapped(self, mapper: Mapper, schema: StructType) -> "Batches":
        """Return the table whose columns the mapper yields, in the same place as this one."""
        if isinstance(self.data, pa.Table):
            whole = pa.record_batch([c.combine_chunks() for c in self.data.columns], self.columns)
            parts = [pa.table(columns, schema.names) for columns in mapper([whole])]
            table = pa.concat_tables(parts) if parts else to_arrow_schema(schema).empty_table()
            return Batches(table, schema)
        plain = _plain(schema)
        frame = self.data.toDF(*_plain(self.schema).names).mapInArrow(
            lambda batches: (pa.record_batch(columns, plain.names) for columns in mapper(batches)),
            plain,
        )
        return Batches.of(frame.toDF(*schema.names))


def _plain(schema: StructType) -> StructType:
    """Give the columns simple names, since Spark looks up a mapped frame's columns unquoted."""
    return StructType([StructField(f"c{n}", field.dataType) for n, field in enumerate(schema)])


def _summaries(
    summarise: Callable[[pa.Array], object], names: list[str], batches: Iterable[pa.RecordBatch]
) -> Aggregates:
    return merge_aggregates(
        dict(zip(names, map(summarise, batch.columns), strict=True))
        for batch in filter(len, batches)
    )
