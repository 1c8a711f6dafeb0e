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
    find_field,
    list_array,
    quoted,
    wrong_width,
)
from sparklsh.spark.predict import with_computed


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
        return frame.withColumn(output, quoted(find_field(frame, column).name))
    prepare = partial(_prepare, preparation, column, skip)
    source = FeatureSource(frame, column, skip=skip)
    scratch = f"{output} "
    found = with_computed(source, preparation.width, prepare, "row array<double>", scratch)
    return found.withColumn(output, quoted(scratch)["row"]).drop(scratch)


def _prepare(preparation: Preparation, column: str, skip: bool, batch: Batch) -> pd.DataFrame:
    """Rows that are null, or skipped for their length, come out as null."""
    width = preparation.width
    fits = batch.widths == width
    misfits = ~fits & (batch.widths > 0)
    if misfits.any() and not skip:
        raise wrong_width(column, int(batch.widths[misfits][0]), width)
    picks = np.flatnonzero(fits)
    prepared = preparation.apply(batch.matrix(picks, width) if len(picks) else np.empty((0, width)))
    rows = np.zeros((len(fits), prepared.shape[1]))
    rows[picks] = prepared
    return pd.DataFrame({"row": list_array(rows, ~fits).to_pandas()})
