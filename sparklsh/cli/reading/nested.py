"""What lies inside a table's structs, arrays and maps."""

from collections.abc import Iterator

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from sparklsh.spark.batches import Batches
from sparklsh.spark.features import is_vector, quoted

_ROWS_SEEN = 100  # to tell a list of numbers from a list of words
_NUMBER = r"^\s*[-+]?\d*\.\d+([eE][-+]?\d+)?\s*$"


def with_nested_fields(sheet: Batches) -> Batches:
    """The sheet, plus a column named a.b for each field b inside a struct a."""
    if not isinstance(sheet.data, DataFrame):
        return sheet
    taken = {name.lower() for name in sheet.columns}
    lifted = [
        value.alias(name)
        for field in sheet.schema
        for name, value in _leaves(field.name, quoted(field.name), field.dataType)
        if name.lower() not in taken
    ]
    return Batches.of(sheet.data.select("*", *lifted)) if lifted else sheet


def _leaves(name: str, value: Column, kind: st.DataType) -> Iterator[tuple[str, Column]]:
    if not isinstance(kind, st.StructType):
        yield name, value
        return
    for field in kind:
        yield from _leaves(f"{name}.{field.name}", value.getField(field.name), field.dataType)


def may_hide_vectors(field: st.StructField) -> bool:
    """Whether a column holds bytes, or numbers in another container than a plain array."""
    is_container = isinstance(field.dataType, st.ArrayType | st.MapType | st.BinaryType)
    return is_container and not is_vector(field) and _is_all_numbers(field.dataType)


def _is_all_numbers(kind: st.DataType) -> bool:
    match kind:
        case st.ArrayType():
            return _is_all_numbers(kind.elementType)
        case st.MapType():
            return _is_all_numbers(kind.valueType)
        case st.StructType():
            return all(_is_all_numbers(field.dataType) for field in kind)
    return isinstance(kind, st.NumericType | st.BinaryType | st.BooleanType)


def holds_numeric_texts(sheet: Batches, field: st.StructField) -> bool:
    """Whether a column's lists of strings are numbers, as one stray word in JSON makes them."""
    kind = field.dataType
    if not (isinstance(kind, st.ArrayType) and isinstance(kind.elementType, st.StringType)):
        return False
    assert isinstance(sheet.data, DataFrame)
    entries = sheet.data.limit(_ROWS_SEEN).select(sf.explode(quoted(field.name)).alias("entry"))
    numbers, count = entries.select(sf.count_if(entries.entry.rlike(_NUMBER)), sf.count("*")).head(
        1
    )[0]
    return bool(2 * numbers > count)
