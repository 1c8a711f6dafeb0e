"""Applies a fitted model to a DataFrame, as a pandas UDF."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf
from scipy import sparse

from sparklsh.arrays import Array
from sparklsh.assign.queries import Mode
from sparklsh.fit.fitted import Fitted, Labeller
from sparklsh.spark.broadcast import Broadcast
from sparklsh.spark.features import (
    Batch,
    FeatureSource,
    feature_columns,
    list_array,
    quoted,
    width_column,
    wrong_width,
)
from sparklsh.spark.session import is_connect

DENSE_PROBABILITIES_UP_TO = 64  # components; among more, nearly all probabilities are zero
_CHUNK_VALUES = 1 << 22  # sparse rows are made dense this many values at a time

_broadcasts: WeakKeyDictionary[Fitted, tuple[Any, Broadcast[Labeller]]] = WeakKeyDictionary()


def broadcast_labeller(spark: SparkSession, fitted: Fitted) -> Broadcast[Labeller]:
    """Broadcast a model once for all its calls of `transform`. It is released with the model."""
    owner = spark if is_connect(spark) else spark.sparkContext
    if fitted not in _broadcasts or _broadcasts[fitted][0] is not owner:
        _broadcasts[fitted] = owner, Broadcast(spark, fitted.new_labeller())
    return _broadcasts[fitted][1]


def with_computed(
    source: FeatureSource,
    width: int,
    function: Callable[[Batch], pd.DataFrame],
    schema: str,
    name: str,
) -> DataFrame:
    """Add the struct column `name`, which a function computes from each batch of features."""
    frame = source.frame
    if source.skip and not frame.isStreaming:
        # Skipping must not turn data of the wrong shape into a column of nulls.
        widths = frame.select(width_column(frame, source.column).alias("width")).where("width > 0")
        if widths.where(sf.col("width") == width).isEmpty() and (first := widths.first()):
            raise wrong_width(source.column, first[0], width)

    def apply(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        for columns in batches:
            yield function(Batch.decode(list(columns)))

    values, size, indices, weight = feature_columns(frame, source.column, source.weight_column)
    # From Spark 4.2 a UDF right above a columnar scan fails on any Vector column of the file. A
    # projection in between prevents that, and the optimiser keeps one that is used twice.
    frame = frame.withColumn(name, values)
    values = quoted(name)
    weight = sf.when(sf.size(values) >= 0, weight)
    udf = sf.pandas_udf(apply, schema)  # type: ignore[call-overload]
    return frame.withColumn(name, udf(values, size, indices, weight))


@dataclass(frozen=True, eq=False)
class Predictor:
    """Gives `label` and `score`, and in `soft` mode the posterior. Skipped rows get nulls."""

    labeller: Callable[[], Labeller]
    mode: Mode
    column: str
    skip: bool
    gaps: bool = False  # whether the score is the squared distance to the centre, whatever the mode

    @property
    def schema(self) -> str:
        posterior = ", members array<int>, shares array<double>" if self.mode == "soft" else ""
        return "label int, score double" + posterior

    def __call__(self, batch: Batch) -> pd.DataFrame:
        labeller = self.labeller()
        count = len(batch.widths)
        k, width = labeller.sampler.components.means.shape
        usable = batch.usable(self.column, width, cosine=labeller.space.cosine, skip=self.skip)
        labels = np.full(count, -1, np.int32)
        scores = np.full(count, np.nan)
        posterior = sparse.csr_array((count, k))
        for positions, rows in batch.dense(usable, width, _CHUNK_VALUES):
            found, scores[positions] = labeller.assign(rows, self.mode)
            labels[positions] = found.labels
            if self.gaps and self.mode != "nearest":
                scores[positions] = labeller.gaps(rows, found.labels)
            if (soft := found.responsibilities) is not None:
                cells = positions[soft.rows], soft.members
                posterior += sparse.csr_array((soft.values, cells), (count, k))
        skipped = labels < 0
        result = pd.DataFrame({"label": pd.arrays.IntegerArray(labels, skipped), "score": scores})
        if self.mode == "soft":
            result["members"], result["shares"] = _as_lists(posterior, skipped)
        return result


def _as_lists(posterior: sparse.csr_array, skipped: Array) -> tuple[pd.Series | None, pd.Series]:
    """Return each row's components and their probabilities. If those are all k, none are named."""
    if posterior.shape[1] <= DENSE_PROBABILITIES_UP_TO:
        return None, list_array(posterior.toarray(), skipped).to_pandas()
    offsets, mask = pa.array(posterior.indptr.astype(np.int32)), pa.array(skipped)
    members = pa.ListArray.from_arrays(offsets, posterior.indices.astype(np.int32), mask=mask)
    probabilities = pa.ListArray.from_arrays(offsets, posterior.data, mask=mask)
    return members.to_pandas(), probabilities.to_pandas()


@dataclass(frozen=True, eq=False)
class Ranker:
    """Gives each row's few nearest `clusters`, and its `distances`. Skipped rows get nulls."""

    labeller: Callable[[], Labeller]
    count: int
    column: str
    skip: bool

    schema = "clusters array<int>, distances array<double>"

    def __call__(self, batch: Batch) -> pd.DataFrame:
        labeller = self.labeller()
        k, width = labeller.sampler.components.means.shape
        usable = batch.usable(self.column, width, cosine=labeller.space.cosine, skip=self.skip)
        clusters = np.full((len(batch.widths), min(self.count, k)), -1, np.int32)
        distances = np.zeros(clusters.shape)
        for positions, rows in batch.dense(usable, width, _CHUNK_VALUES):
            clusters[positions], distances[positions] = labeller.ranked(rows, self.count)
        skipped = clusters[:, 0] < 0
        columns: dict[str, Array] = {"clusters": clusters, "distances": distances}
        return pd.DataFrame(
            {name: list_array(values, skipped).to_pandas() for name, values in columns.items()}
        )
