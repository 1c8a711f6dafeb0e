"""Applies a model's preparation to a DataFrame."""

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql import types as st

from sparklsh.saved.preparation.cells import BLANKS
from sparklsh.saved.preparation.columns import DAY_SECONDS, InputColumn
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.spark.features import (
    Columned,
    FeatureSource,
    Steps,
    find_column,
    find_field,
    quoted,
)
from sparklsh.spark.predict import with_rows

DATE_TYPES = (st.DateType, st.TimestampType, st.TimestampNTZType)


def numbers_of(frame: DataFrame, columns: list[InputColumn]) -> Column:
    """Put the features of these plain columns in one array of doubles."""
    return sf.array(*(value for column in columns for value in features_of(frame, column)))


def features_of(frame: Columned, column: InputColumn) -> list[Column]:
    """Do in Spark what `InputColumn.numbers` does. Only the parsing of text needs Python."""
    field = find_field(frame, column.name)
    values, kind = quoted(field.name), field.dataType
    if column.categories:
        if isinstance(kind, st.StringType | st.IntegralType | st.NullType):
            text = sf.btrim(sf.coalesce(values.cast("string"), sf.lit("")), sf.lit(BLANKS))
            return [(text == category).cast("double") for category in column.categories]
    elif isinstance(kind, st.StringType):
        return [_parsed(values, column)]
    elif column.day_order and isinstance(kind, DATE_TYPES):
        return [_days(values, kind)]
    elif isinstance(kind, st.NullType) or (
        column.is_number and isinstance(kind, st.NumericType | st.BooleanType)
    ):
        return [values.cast("double")]
    raise column.wrong_type(kind.simpleString())


def _days(values: Column, kind: st.DataType) -> Column:
    """Count the days since 1970, whatever the session's time zone."""
    if isinstance(kind, st.TimestampType):
        return sf.unix_micros(values) / 1e6 / DAY_SECONDS
    days = sf.unix_date(values.cast("date")).cast("double")
    if isinstance(kind, st.DateType):
        return days
    minutes = 60 * sf.hour(values) + sf.minute(values)
    seconds = 60 * minutes + sf.extract(sf.lit("second"), values).cast("double")
    return (days * DAY_SECONDS + seconds) / DAY_SECONDS


def _parsed(values: Column, column: InputColumn) -> Column:
    def parse(texts: pd.Series) -> pd.Series:
        cells = pa.array(texts.astype(object), pa.string(), from_pandas=True)
        return pd.Series(column.numbers(cells))

    return sf.pandas_udf(parse, "double")(values)  # type: ignore[call-overload]


def with_steps(
    frame: DataFrame, column: str, preparation: Preparation, output: str, skip: bool
) -> DataFrame:
    """Add the column `output`: the features in `column`, after the preparation's steps."""
    if not preparation.steps:
        return frame.withColumn(output, find_column(frame, column))
    prepare = Steps(preparation, column, skip)
    source = FeatureSource(frame, column, skip=skip)
    return with_rows(source, preparation.width, prepare, preparation.outputs, output)
