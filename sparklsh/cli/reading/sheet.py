"""Rows that are in Spark or, if there are few, on the driver. The same functions run on both."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StringType, StructField, StructType

from sparklsh.model.rows.sums_by_key import Aggregates
from sparklsh.spark.features import quoted
from sparklsh.spark.records import Records
from sparklsh.spark.reduce import aggregate
from sparklsh.spark.storage import to_frame

Mapper = Callable[[Iterable[pa.RecordBatch]], Iterator[list[pa.Array]]]
_RESULT_BYTES = 1024  # a task returns only a few counts


def strings(names: Iterable[str]) -> StructType:
    return StructType([StructField(name, StringType()) for name in names])


def _plain(schema: StructType) -> StructType:
    """Spark looks up a mapped frame's columns unquoted, so they get simple names."""
    return StructType([StructField(f"c{n}", field.dataType) for n, field in enumerate(schema)])


@dataclass(frozen=True, eq=False)
class Sheet:
    rows: DataFrame | pa.Table
    schema: StructType

    @classmethod
    def of(cls, frame: DataFrame) -> "Sheet":
        return cls(frame, frame.schema)

    @classmethod
    def union(cls, sheets: list["Sheet"], spark: SparkSession | None) -> "Sheet":
        names = sheets[0].columns
        if all(sheet.is_local for sheet in sheets):
            rows = pa.concat_tables(sheet.rows.select(names) for sheet in sheets)
            return cls(rows.combine_chunks(), sheets[0].schema)
        assert spark is not None
        return cls.of(reduce(DataFrame.unionByName, (sheet.frame(spark) for sheet in sheets)))

    @property
    def columns(self) -> list[str]:
        return self.schema.names

    @property
    def is_local(self) -> bool:
        return isinstance(self.rows, pa.Table)

    def frame(self, spark: SparkSession) -> DataFrame:
        if isinstance(self.rows, DataFrame):
            return self.rows
        plain = _plain(self.schema)
        return to_frame(spark, self.rows.rename_columns(plain.names), plain).toDF(*self.columns)

    def aggregate(
        self, task: Callable[[Iterator[pa.RecordBatch]], Aggregates], names: list[str] | None = None
    ) -> Aggregates:
        """Of all columns, or of these."""
        if isinstance(self.rows, pa.Table):
            return task(iter(self.rows.select(names or self.columns).to_batches()))
        chosen = (quoted(name).alias(f"c{n}") for n, name in enumerate(names or self.columns))
        return aggregate(
            Records(self.rows.select(*chosen), raw=True), lambda part: [task(part)], _RESULT_BYTES
        )

    def mapped(self, mapper: Mapper, schema: StructType) -> "Sheet":
        if isinstance(self.rows, pa.Table):
            whole = pa.record_batch([c.combine_chunks() for c in self.rows.columns], self.columns)
            parts = [pa.table(columns, schema.names) for columns in mapper([whole])]
            rows = pa.concat_tables(parts) if parts else to_arrow_schema(schema).empty_table()
            return Sheet(rows, schema)
        plain = _plain(schema)
        frame = self.rows.toDF(*_plain(self.schema).names).mapInArrow(
            lambda batches: (pa.record_batch(columns, plain.names) for columns in mapper(batches)),
            plain,
        )
        return Sheet.of(frame.toDF(*schema.names))
