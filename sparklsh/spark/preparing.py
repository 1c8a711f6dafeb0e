"""Applies a model's preparation to a DataFrame."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import BooleanType, NullType, NumericType, StringType

from sparklsh.saved.preparation.steps import InputColumn, Preparation
from sparklsh.spark.features import (
    Batch,
    FeatureSource,
    find_column,
    find_field,
    quoted,
    wrong_width,
)
from sparklsh.spark.predict import SomeRows, with_rows


def numbers_of(frame: DataFrame, columns: list[InputColumn]) -> Column:
    """Put these plain columns in one array of doubles."""
    return sf.array(*(_number(frame, column) for column in columns))


def _number(frame: DataFrame, column: InputColumn) -> Column:
    field = find_field(frame, column.name)
    if isinstance(field.dataType, NumericType | BooleanType | NullType):
        return quoted(field.name).cast("double")
    if not isinstance(field.dataType, StringType):
        raise column.wrong_type(field.dataType.simpleString())

    def parse(texts: pd.Series) -> pd.Series:
        cells = pa.array(texts.astype(object), pa.string(), from_pandas=True)
        return pd.Series(column.numbers(cells))

    return sf.pandas_udf(parse, "double")(quoted(field.name))  # type: ignore[call-overload]


def with_steps(
    frame: DataFrame, column: str, preparation: Preparation, output: str, skip: bool
) -> DataFrame:
    """Add the column `output`: the features in `column`, after the preparation's steps."""
    if not preparation.steps:
        return frame.withColumn(output, find_column(frame, column))
    prepare = partial(_prepare, preparation, column, skip)
    return with_rows(FeatureSource(frame, column, skip=skip), preparation.width, prepare, output)


def _prepare(preparation: Preparation, column: str, skip: bool, batch: Batch) -> SomeRows:
    """Prepare the rows, leaving out those that are null or are skipped for their length."""
    width = preparation.width
    fits = batch.widths == width
    misfits = ~fits & (batch.widths > 0)
    if misfits.any() and not skip:
        raise wrong_width(column, int(batch.widths[misfits][0]), width)
    picks = np.flatnonzero(fits)
    return picks, preparation.apply(batch.matrix(picks, width))
