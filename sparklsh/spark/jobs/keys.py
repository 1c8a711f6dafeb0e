"""One binary key a row, which says which row it is and sorts as rows are preferred.

A key depends on nothing but the row's priority, id and vector. So no partitioning, retry or lost
cache changes it, and no vector is shuffled to learn its rank. It is laid out as:

    priority (if any) | id | digest of the vector (8 bytes) | length of the id (4 bytes)
"""

from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import StructField

from sparklsh.errors import InputError
from sparklsh.spark.data import Source
from sparklsh.spark.features import count_rows, feature_columns, find_field, quoted
from sparklsh.spark.jobs import ordering

KEY = "sparklsh_key"
_ADVICE = "Write the table out with its ids, and deduplicate what was written"


def id_in(key: str) -> Column:
    """The part of a column of keys that stands for the id."""
    length = f"int(conv(hex(substring({key}, -4)), 16, 10))"
    return sf.expr(f"substring({key}, -12 - {length}, {length})")


def digest_in(key: str) -> Column:
    return sf.expr(f"substring({key}, -12, 8)")


@dataclass(frozen=True, eq=False)
class Keyed:
    """A table whose ids have been checked."""

    table: Source
    id: StructField
    priority: StructField | None
    rows: int
    fingerprint: int | None  # of all ids, when they were checked

    @classmethod
    def of(cls, table: Source, id_column: str, priority_column: str | None) -> "Keyed":
        id_field = _ordered_field(table.frame, id_column, "id")
        priority = None
        if priority_column:
            priority = _ordered_field(table.frame, priority_column, "priority")
        feature_columns(table.frame, table.column)  # a wrong type is refused before any job
        return cls(table, id_field, priority, *_checked_ids(table.frame, id_field))

    @cached_property
    def id_bytes(self) -> Column:
        """Each row's id, as `id_in` gives it."""
        return sf.unhex(self._id_digits)

    @cached_property
    def digest(self) -> Column:
        """Each row's digest, as `digest_in` gives it."""
        return sf.unhex(self._digest_digits)

    @cached_property
    def _id_digits(self) -> Column:
        return ordering.ascending(quoted(self.id.name), self.id.dataType)

    @cached_property
    def _digest_digits(self) -> Column:
        vector = feature_columns(self.table.frame, self.table.column)[:3]
        return sf.lpad(sf.hex(sf.xxhash64(*vector)), 16, "0")

    @cached_property
    def source(self) -> Source:
        """The vectors with their keys."""
        length = sf.lpad(sf.hex(sf.length(self.id_bytes)), 8, "0")
        parts = [self._id_digits, self._digest_digits, length]
        if self.priority:
            parts.insert(0, ordering.descending(quoted(self.priority.name), self.priority.dataType))
        features = quoted(find_field(self.table.frame, self.table.column).name)
        frame = self.table.frame.select(features, sf.unhex(sf.concat(*parts)).alias(KEY))
        return Source(frame, self.table.column, None, self.table.skip, KEY)

    def with_ids(self, frame: DataFrame, key: str, name: str) -> DataFrame:
        """The frame, with the id that a column of its keys stands for."""
        ids = self.table.frame.select(self.id_bytes.alias(KEY), quoted(self.id.name).alias(name))
        return ids.join(frame, sf.col(KEY) == id_in(key)).drop(KEY)

    def check_again(self) -> None:
        """Raise if the ids are no longer those that were checked."""
        ids = self.table.frame.select(_fingerprint(quoted(self.id.name)))
        if ids.collect()[0][0] != self.fingerprint:
            raise InputError(
                f"id column '{self.id.name}' holds other values each time it is read. {_ADVICE}"
            )

    def guarded(self, value: Column, is_same_row: Column) -> Column:
        """The value, unless a mark has met another row than the one it was made for."""
        message = (
            f"sparklsh.errors.InputError: an id in column '{self.id.name}' now comes with another "
            f"vector than during the search, so its mark cannot be trusted. {_ADVICE}"
        )
        return sf.when(~is_same_row, sf.raise_error(sf.lit(message))).otherwise(value)


def _ordered_field(frame: DataFrame, name: str, role: str) -> StructField:
    field = find_field(frame, name)
    if not ordering.has_order(field.dataType):
        kind = field.dataType.simpleString()
        raise InputError(f"{role} column '{field.name}' holds {kind}, which has no order")
    return field


def _fingerprint(ids: Column) -> Column:
    return sf.bit_xor(sf.xxhash64(ids))


def _checked_ids(frame: DataFrame, field: StructField) -> tuple[int, int | None]:
    """The number of rows, and the fingerprint of their ids. Each row must have an id of its own."""
    ids = frame.select(quoted(field.name).alias("id"))
    counts = ids.groupBy("id").agg(
        sf.count("*").alias("rows"), _fingerprint(sf.col("id")).alias("bits")
    )
    is_faulty = sf.col("id").isNull() | (sf.col("rows") > 1)
    totals = counts.select(sf.count("*"), sf.bit_xor("bits"), sf.count_if(is_faulty))
    rows, fingerprint, faults = totals.collect()[0]
    if faults:
        value, count, _ = counts.where(is_faulty).orderBy("id").head(1)[0]
        problem = "a null id" if value is None else f"the id {value!r}"
        raise InputError(
            f"id column '{field.name}' has {count_rows(count)} with {problem}; "
            "each row needs its own"
        )
    return rows, fingerprint
