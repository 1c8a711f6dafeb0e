"""An id of any type travels through Python as bytes, which Spark turns back into that very id."""

from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from sparklsh.pairs.neighbours.lists import LENGTH_BYTES
from sparklsh.spark.features import FeatureSource, find_column, quoted
from sparklsh.spark.jobs.keys import KEY, KeyedTable

# Any other type is cast to text and back, which Spark does for a whole array in compiled code.
_NOT_CAST = st.BinaryType, st.TimestampType, st.StructType, st.ArrayType


def keyed_by_id(table: KeyedTable) -> FeatureSource:
    """Give each vector a key that sorts as its id does, and ends with that id and its length."""
    source = table.source
    carried = id_as_bytes(quoted(table.id.name), table.id.dataType)
    length = sf.unhex(sf.lpad(sf.hex(sf.length(carried)), 2 * LENGTH_BYTES, "0"))
    key = sf.concat(table.encoded_id, carried, length).alias(KEY)
    frame = source.frame.select(find_column(source.frame, source.column), key)
    return FeatureSource(frame, source.column, skip=source.skip, key_column=KEY)


def id_as_bytes(value: Column, kind: st.DataType) -> Column:
    if isinstance(kind, st.BinaryType):
        return value
    text = _as_text(value, kind)
    return (sf.to_json(text) if _is_nested(kind) else text).cast("binary")


def ids_from_bytes(values: Column, kind: st.DataType) -> Column:
    """Turn an array of what `id_as_bytes` made into an array of the ids."""
    if isinstance(kind, st.BinaryType):
        return values
    texts = values.cast("array<string>")
    if _is_nested(kind):
        layout: Any = _text_type(kind)
        texts = sf.transform(texts, lambda text: sf.from_json(text, layout))
    return _from_text(texts, st.ArrayType(kind))


def have_equal_bytes(one: st.DataType, other: st.DataType) -> bool:
    """Say whether equal ids of these two types have the same bytes."""
    are_whole = isinstance(one, st.IntegralType) and isinstance(other, st.IntegralType)
    return are_whole or one.simpleString() == other.simpleString()


def _is_nested(kind: st.DataType) -> bool:
    return isinstance(kind, st.StructType | st.ArrayType)


def _text_type(kind: st.DataType) -> st.DataType:
    match kind:
        case st.StructType():
            fields = enumerate(kind.fields)
            return st.StructType(
                [st.StructField(f"f{n}", _text_type(f.dataType)) for n, f in fields]
            )
        case st.ArrayType(elementType=element):
            return st.ArrayType(_text_type(element))
    return st.StringType()


def _as_text(value: Column, kind: st.DataType) -> Column:
    """Turn each plain value within an id into a string that loses nothing."""
    match kind:
        case st.BinaryType():
            return sf.hex(value)
        case st.TimestampType():  # it would print in the session's zone, which may repeat an hour
            return sf.unix_micros(value).cast("string")
        case st.StructType():
            fields = enumerate(kind.fields)
            texts = [_as_text(value[f.name], f.dataType).alias(f"f{n}") for n, f in fields]
            return sf.when(value.isNotNull(), sf.struct(*texts))
        case st.ArrayType(elementType=element):
            return sf.transform(value, lambda entry: _as_text(entry, element))
    return value.cast("string")


def _from_text(text: Column, kind: st.DataType) -> Column:
    match kind:
        case st.BinaryType():
            return sf.unhex(text)
        case st.TimestampType():
            return sf.timestamp_micros(text.cast("long"))
        case st.StructType():
            fields = enumerate(kind.fields)
            values = [_from_text(text[f"f{n}"], f.dataType).alias(f.name) for n, f in fields]
            return sf.when(text.isNotNull(), sf.struct(*values))
        case st.ArrayType(elementType=element) if isinstance(element, _NOT_CAST):
            return sf.transform(text, lambda entry: _from_text(entry, element))
    return text.cast(kind)
