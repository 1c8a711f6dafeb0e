"""One binary key a row, which sorts as rows are preferred and from which the id can be read.

So rows are ranked where they meet, and no vector is shuffled to learn its rank.
"""

import sys
from contextlib import ExitStack
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from sparklsh.engine.features import count_rows, find_field, quoted
from sparklsh.engine.session import keep
from sparklsh.engine.spark_data import Source
from sparklsh.errors import InputError

_SIGN = -(2**63)  # flipping this bit makes longs sort as their bytes do
_PRIORITY_BYTES = 17  # one that puts nulls last, and two longs


@dataclass(frozen=True, eq=False)
class Ranked:
    source: Source  # with its key column
    id_type: st.DataType
    prefix: int  # bytes of a key before the id
    numbering: DataFrame | None  # `value` and `number`, for ids whose bytes would not sort

    def with_ids(self, frame: DataFrame, key: str, name: str) -> DataFrame:
        """With the id that a column of keys stands for."""
        own = sf.expr(f"substring({key}, {self.prefix + 1})")
        if self.numbering is None and not isinstance(self.id_type, st.IntegralType):
            return frame.withColumn(name, own.cast(self.id_type))
        number = sf.conv(sf.hex(own), 16, -10).cast("long").bitwiseXOR(_SIGN)
        if self.numbering is None:
            return frame.withColumn(name, number.cast(self.id_type))
        return (
            frame.withColumn("number", number)
            .join(self.numbering.toDF(name, "number"), "number")
            .drop("number")
        )


def ranked(
    source: Source, id_column: str, priority_column: str | None, cleanup: ExitStack
) -> Ranked:
    features, field = (find_field(source.frame, name) for name in (source.column, id_column))
    chosen = [quoted(features.name).alias("features"), quoted(field.name).alias("id")]
    if priority_column:
        priority = find_field(source.frame, priority_column)
        _check_order(priority, "priority")
        chosen.append(quoted(priority.name).alias("priority"))
    rows, numbering = source.frame.select(*chosen), None
    _check_ids(rows, field)
    if field.dataType in (st.StringType(), st.BinaryType()):
        key = sf.col("id").cast("binary")
    else:
        if not isinstance(field.dataType, st.IntegralType):
            rows, numbering = _numbered(rows, "id", cleanup)
        key = _bytes(sf.col("id"))
    if priority_column:
        if not isinstance(
            priority.dataType, st.IntegralType | st.FloatType | st.DoubleType | st.TimestampType
        ):
            rows = _numbered(rows, "priority", cleanup)[0]
        key = sf.concat(_descending(sf.col("priority"), rows.schema["priority"].dataType), key)
    name = f"{features.name} key"
    frame = rows.select(sf.col("features").alias(features.name), key.alias(name))
    prefix = _PRIORITY_BYTES if priority_column else 0
    return Ranked(
        Source(frame, features.name, None, source.skip, name), field.dataType, prefix, numbering
    )


def _bytes(whole: Column) -> Column:
    return sf.unhex(sf.lpad(sf.hex(whole.cast("long").bitwiseXOR(_SIGN)), 16, "0"))


def _descending(value: Column, kind: st.DataType) -> Column:
    if isinstance(kind, st.FloatType | st.DoubleType):
        value = sf.when(~sf.isnan(value), value.cast("double"))
        size = sf.least(sf.abs(value), sf.lit(sys.float_info.max))
        exponent = sf.least(sf.greatest(sf.floor(sf.log2(size)), sf.lit(-1022)), sf.lit(1023))
        # Dividing by a power of two is exact, and 53 bits hold what is left.
        digits = (size / sf.pow(2.0, exponent) * 2.0**53).cast("long")
        sign = sf.signum(value).cast("long")
        longs = sign * (exponent + 1023), sign * digits
    else:
        longs = sf.unix_micros(value) if isinstance(kind, st.TimestampType) else value, sf.lit(0)
    known = sf.concat(sf.lit(b"\0"), *(_bytes(sf.bitwise_not(part.cast("long"))) for part in longs))
    return sf.when(value.isNull(), sf.lit(b"\1" * _PRIORITY_BYTES)).otherwise(known)


def _numbered(rows: DataFrame, name: str, cleanup: ExitStack) -> tuple[DataFrame, DataFrame]:
    """The rows with a column's values replaced by longs in the same order; and that mapping."""
    numbering = rows.select(name).dropna().distinct().orderBy(name)
    numbering = numbering.withColumn("number", sf.monotonically_increasing_id())
    keep(numbering, cleanup)
    numbering.count()  # now Spark knows whether it is small enough to broadcast
    return rows.join(numbering, name, "left").drop(name).withColumnRenamed(
        "number", name
    ), numbering


def _check_order(field: st.StructField, role: str) -> None:
    kind = field.dataType.simpleString()
    if "map<" in kind or kind in ("vector", "matrix", "variant"):
        raise InputError(f"{role} column '{field.name}' holds {kind}, which has no order")


def _check_ids(rows: DataFrame, field: st.StructField) -> None:
    _check_order(field, "id")
    counts = rows.groupBy("id").count().where("id is null or count > 1")
    if faults := counts.orderBy("id").head(1):
        value, count = faults[0]
        problem = "a null id" if value is None else f"the id {value!r}"
        raise InputError(
            f"id column '{field.name}' has {count_rows(count)} with {problem}; "
            "each row needs its own"
        )
