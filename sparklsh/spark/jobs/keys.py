"""A binary key for each row, which identifies it and sorts in the order that rows are preferred.

A key depends on nothing but the row's priority, id and vector. So no partitioning, retry or lost
cache changes it, and no vector is shuffled to learn its rank. It is laid out as:

    priority (if any) | id | hash of the vector (8 bytes) | length of the id (4 bytes)
"""

import sys
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from sparklsh.errors import InputError
from sparklsh.spark.features import (
    FeatureSource,
    count_rows,
    feature_columns,
    find_column,
    find_field,
    quoted,
)

KEY = "sparklsh_key"
_ADVICE = "Write the table out with its ids, and use what was written"
_SIGN = -(2**63)  # flipping this bit makes longs sort as their bytes do
_DIGITS = "0123456789ABCDEF"


def id_in(key: str) -> Column:
    """Cut the encoded id out of a column of keys."""
    length = f"int(conv(hex(substring({key}, -4)), 16, 10))"
    return sf.expr(f"substring({key}, -12 - {length}, {length})")


def vector_hash_in(key: str) -> Column:
    return sf.expr(f"substring({key}, -12, 8)")


@dataclass(frozen=True, eq=False)
class KeyedTable:
    """A table whose ids have been checked, so that each row has a key of its own."""

    source: FeatureSource
    id: st.StructField
    priority: st.StructField | None
    rows: int
    fingerprint: int | None  # a hash of all the ids, as they were when they were checked

    @classmethod
    def of(
        cls, source: FeatureSource, id_column: str, priority_column: str | None = None
    ) -> "KeyedTable":
        frame = source.frame
        id_field = _ordered_field(frame, id_column, "id")
        priority = _ordered_field(frame, priority_column, "priority") if priority_column else None
        feature_columns(frame, source.column)  # a wrong type is refused before any job
        return cls(source, id_field, priority, *_check_ids(frame, id_field))

    @cached_property
    def encoded_id(self) -> Column:
        return sf.unhex(ascending(quoted(self.id.name), self.id.dataType))

    @cached_property
    def vector_hash(self) -> Column:
        vector = feature_columns(self.source.frame, self.source.column)[:3]
        return _as_bytes(sf.xxhash64(*vector), 8)

    def keyed_vectors(self) -> FeatureSource:
        parts = [self.encoded_id, self.vector_hash, _as_bytes(sf.length(self.encoded_id), 4)]
        if self.priority:
            priority = _descending(quoted(self.priority.name), self.priority.dataType)
            parts.insert(0, sf.unhex(priority))
        frame = self.source.frame
        features = find_column(frame, self.source.column)
        frame = frame.select(features, sf.concat(*parts).alias(KEY))
        return FeatureSource(frame, self.source.column, skip=self.source.skip, key_column=KEY)

    def with_ids(self, frame: DataFrame, key: str, name: str) -> DataFrame:
        """Add a column `name` to the frame, with the id of the row that each `key` stands for."""
        ids = self.source.frame.select(self.encoded_id.alias(KEY), quoted(self.id.name).alias(name))
        return ids.join(frame, sf.col(KEY) == id_in(key)).drop(KEY)

    def require_same_ids(self) -> None:
        """Read the ids again, and raise if they are no longer those that were checked."""
        ids = self.source.frame.select(_fingerprint(quoted(self.id.name)))
        if ids.collect()[0][0] != self.fingerprint:
            raise InputError(
                f"id column '{self.id.name}' holds other values each time it is read. {_ADVICE}"
            )

    def guarded(self, value: Column, has_same_vector: Column) -> Column:
        """Give the value, but fail the job on a row whose vector has changed since the search."""
        message = (
            f"sparklsh.errors.InputError: an id in column '{self.id.name}' now comes with another "
            f"vector than during the search, so its mark cannot be trusted. {_ADVICE}"
        )
        return sf.when(~has_same_vector, sf.raise_error(sf.lit(message))).otherwise(value)


def _as_bytes(number: Column, size: int) -> Column:
    return sf.unhex(sf.lpad(sf.hex(number), 2 * size, "0"))


def _ordered_field(frame: DataFrame, name: str, role: str) -> st.StructField:
    field = find_field(frame, name)
    kind = field.dataType.simpleString()
    if "map<" in kind or kind in ("vector", "matrix", "variant"):
        raise InputError(f"{role} column '{field.name}' holds {kind}, which has no order")
    return field


def _fingerprint(ids: Column) -> Column:
    return sf.bit_xor(sf.xxhash64(ids))


def _check_ids(frame: DataFrame, field: st.StructField) -> tuple[int, int | None]:
    """Raise unless each row has an id of its own. Returns their number and their fingerprint."""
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


def ascending(value: Column, kind: st.DataType) -> Column:
    """Encode values as hexadecimal strings that sort as they do, with nulls first as in Spark.

    Different values get different strings, and no string is the start of another. So strings can
    be joined end to end, and their order can be reversed digit by digit.
    """
    return sf.when(value.isNull(), "00").otherwise(sf.concat(sf.lit("01"), _not_null(value, kind)))


def _descending(value: Column, kind: st.DataType) -> Column:
    """Encode values so that the highest sorts first, and null and NaN last."""
    if isinstance(kind, st.FloatType | st.DoubleType):
        value = sf.when(~sf.isnan(value), value)
    return _reversed(ascending(value, kind))


def _reversed(digits: Column) -> Column:
    return sf.translate(digits, _DIGITS, _DIGITS[::-1])


def _not_null(value: Column, kind: st.DataType) -> Column:
    match kind:
        case st.IntegralType() | st.BooleanType():
            return _integer(value)
        case st.FloatType() | st.DoubleType():
            return _float(value.cast("double"))
        case st.DecimalType():
            return _decimal(value, kind)
        case st.DateType():
            return _integer(sf.unix_date(value))
        case st.TimestampType():
            return _integer(sf.unix_micros(value))
        case st.DayTimeIntervalType():
            seconds = st.DecimalType(20, 6)
            return _decimal(value.cast(st.DayTimeIntervalType()).cast(seconds), seconds)
        case st.YearMonthIntervalType():
            return _integer(value.cast(st.YearMonthIntervalType()))
        case st.BinaryType():
            return _text(sf.hex(value))
        case st.StructType():
            return sf.concat(*(ascending(value[field.name], field.dataType) for field in kind))
        case st.ArrayType(elementType=element):
            entries = sf.transform(value, lambda x: sf.concat(sf.lit("01"), ascending(x, element)))
            return sf.concat(sf.array_join(entries, ""), sf.lit("00"))
    return _text(value.cast("string"))  # times without a zone print in their order


def _integer(value: Column) -> Column:
    return sf.lpad(sf.hex(value.cast("long").bitwiseXOR(_SIGN)), 16, "0")


def _text(value: Column) -> Column:
    """End the text with two zero bytes, and escape any zero bytes of its own."""
    plain = value.cast("binary").cast("string")  # without any collation
    return sf.concat(sf.hex(sf.replace(plain, sf.lit("\0"), sf.lit("\0\1"))), sf.lit("0000"))


def _float(value: Column) -> Column:
    """Encode the exponent and then the mantissa, since Spark SQL cannot read a double's bits."""
    size = sf.least(sf.abs(value), sf.lit(sys.float_info.max))
    exponent = sf.least(sf.greatest(sf.floor(sf.log2(size)), sf.lit(-1022)), sf.lit(1023))
    # Dividing by a power of two is exact, and 53 bits hold what is left.
    mantissa = (size / sf.pow(2.0, exponent) * 2.0**53).cast("long")
    # Infinity gets the exponent after the largest, and NaN the one after that.
    beyond = sf.when(sf.isnan(value), 2).when(sf.abs(value) > size, 1).otherwise(0)
    sign = sf.when(value > 0, 1).when(value < 0, -1).otherwise(0)
    return sf.concat(_integer(sign * (exponent + 1023 + beyond)), _integer(sign * mantissa))


def _decimal(value: Column, kind: st.DecimalType) -> Column:
    layout = "S" + "0" * (kind.precision - kind.scale)
    if kind.scale > 0:
        layout += "." + "0" * kind.scale
    digits = sf.lpad(sf.regexp_replace(sf.to_char(value, sf.lit(layout)), r"\D", ""), 38, "0")
    negative = sf.concat(sf.lit("00"), _reversed(digits))
    return sf.when(value < 0, negative).otherwise(sf.concat(sf.lit("01"), digits))
