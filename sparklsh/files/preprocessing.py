"""From a table's columns to the vectors that a model sees, the same way at fit and predict."""

import json

import numpy as np
from pyspark.ml.functions import vector_to_array
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import ArrayType

from sparklsh.arrays import Array
from sparklsh.engine.features import quoted
from sparklsh.errors import InputError
from sparklsh.formats.preprocessing import Preprocessing

FEATURES = "sparklsh_features"


def imputed(frame: DataFrame, steps: Preprocessing) -> DataFrame:
    medians = _literal(steps.medians or [])
    filled = sf.zip_with(FEATURES, medians, lambda x, m: sf.coalesce(_finite(x), m))
    return frame.withColumn(FEATURES, filled)


def standardized(frame: DataFrame, steps: Preprocessing) -> DataFrame:
    if steps.mean is None or steps.scale is None:
        return frame
    values = sf.col(FEATURES)
    if not isinstance(frame.schema[FEATURES].dataType, ArrayType):
        values = sf.when(values.isNotNull(), vector_to_array(values))
    mean, scale = _literal(steps.mean), _literal(steps.scale)
    scaled = sf.zip_with(sf.zip_with(values, mean, lambda x, m: x - m), scale, lambda x, s: x / s)
    # A row of another length stays as it is, to be reported as such.
    return frame.withColumn(
        FEATURES, sf.when(sf.size(values) == steps.width, scaled).otherwise(values)
    )


def _literal(values: list[float]) -> Column:
    return sf.from_json(sf.lit(json.dumps(values)), "array<double>")


def _finite(value: Column) -> Column:
    return sf.when(sf.abs(value) < np.inf, value)  # to Spark, NaN is the largest of all


def find_medians(frame: DataFrame, features: list[str]) -> list[float]:
    cells = frame.select(sf.posexplode(FEATURES).alias("place", "value"))
    found = cells.groupBy("place").agg(sf.median(_finite(quoted("value")))).collect()
    medians = {row[0]: row[1] for row in found}
    for place, name in enumerate(features):
        if medians.get(place) is None:
            raise InputError(f"column '{name}' holds no number, so it has no median to impute")
    return [medians[place] for place in range(len(features))]


def stable_scaling(mean: Array, deviation: Array) -> tuple[list[float], list[float]]:
    """Rounded to about seven digits, so that the order of summation cannot change the rows."""
    deviation = np.where(deviation > 1e-13 * np.abs(mean), deviation, 1)
    unit = 2.0 ** (np.floor(np.log2(deviation) + 0.37) - 24)
    return (np.round(mean / unit) * unit).tolist(), (np.round(deviation / unit) * unit).tolist()
