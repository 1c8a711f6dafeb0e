"""Applies a fitted model, or any function of the features, to a DataFrame as a pandas UDF."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf
from scipy import sparse

from sparklsh.arrays import Array
from sparklsh.assign.queries import Mode
from sparklsh.fit.fitted import Fitted, Labeller
from sparklsh.spark.broadcast import broadcast_once
from sparklsh.spark.features import (
    Batch,
    FeatureSource,
    feature_columns,
    list_array,
    quoted,
    require_some_of_width,
)

SomeRows = tuple[Array, Array]  # their (n,) positions in a batch, and their (n, d) values

DENSE_PROBABILITIES_UP_TO = 64  # components; among more, nearly all probabilities are zero
_MOST_FIELDS = 64  # so few values return sooner as columns; PySpark converts arrays row by row
CHUNK_VALUES = 1 << 22  # sparse rows are made dense this many values at a time


def with_computed(
    source: FeatureSource,
    width: int,
    function: Callable[[Iterator[Batch]], Iterator[pd.DataFrame]],
    schema: str,
    name: str,
) -> DataFrame:
    """Add the struct column `name`, which a function yields for each of a task's batches."""
    frame, steps = source.frame, source.steps
    require_some_of_width(source, steps.preparation.width if steps else width)

    def apply(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        yield from function(Batch.decode(list(columns), steps) for columns in batches)

    values, size, indices, weight = feature_columns(frame, source.column, source.weight_column)
    # From Spark 4.2 a UDF right above a columnar scan fails on any Vector column of the file. A
    # projection in between prevents that, and the optimiser keeps one that is used twice.
    frame = frame.withColumn(name, values)
    values = quoted(name)
    weight = sf.when(sf.size(values) >= 0, weight)
    udf = sf.pandas_udf(apply, schema)  # type: ignore[call-overload]
    return frame.withColumn(name, udf(values, size, indices, weight))


def with_rows(
    source: FeatureSource,
    width: int,
    function: Callable[[Batch], SomeRows],
    outputs: int,
    name: str,
) -> DataFrame:
    """Add the array column `name`, of so many outputs. It is null where the function has none."""
    fields = [f"v{place}" for place in range(outputs)] if outputs <= _MOST_FIELDS else []

    def scattered(batch: Batch) -> pd.DataFrame:
        positions, mapped = function(batch)
        rows = np.zeros((len(batch.widths), outputs))
        is_left_out = np.ones(len(rows), bool)
        rows[positions], is_left_out[positions] = mapped, False
        if fields:
            return pd.DataFrame(rows, columns=fields).assign(is_kept=~is_left_out)
        return pd.DataFrame({"row": list_array(rows, is_left_out).to_pandas()})

    scratch = f"{name} "  # `name` may be that of the features
    struct = quoted(scratch)
    schema, row = "row array<double>", struct["row"]
    if fields:
        schema = ", ".join([*(f"{field} double" for field in fields), "is_kept boolean"])
        row = sf.when(struct["is_kept"], sf.array(*(struct[field] for field in fields)))
    found = with_computed(source, width, partial(map, scattered), schema, scratch)
    return found.withColumn(name, row).drop(scratch)


def with_labels(
    source: FeatureSource, fitted: Fitted, mode: Mode, name: str, gaps: bool = False
) -> DataFrame:
    """Add a struct of `label` and `score`, and in `soft` mode the posterior.

    With `gaps`, the score is the squared distance to the centre, whatever the mode.
    """
    posterior = ", members array<int>, shares array<double>" if mode == "soft" else ""
    schema = "label int, score double" + posterior
    return _with_model(source, fitted, partial(_labels, mode, gaps), schema, name)


def with_nearest(source: FeatureSource, fitted: Fitted, most: int, name: str) -> DataFrame:
    """Add a struct of each row's few nearest `clusters`, and its `distances` to them."""
    schema = "clusters array<int>, distances array<double>"
    return _with_model(source, fitted, partial(_nearest, most), schema, name)


def _with_model(
    source: FeatureSource,
    fitted: Fitted,
    function: Callable[[Labeller, int, Iterable[SomeRows]], pd.DataFrame],
    schema: str,
    name: str,
) -> DataFrame:
    """Give a function each batch's length and its valid rows. It gives the others nulls."""
    labeller = broadcast_once(source.frame.sparkSession, fitted, fitted.new_labeller)
    width, cosine = fitted.components.dimension, fitted.space.cosine
    column, skip = source.column, source.skip  # the source holds a frame, which cannot be sent

    def on_valid_rows(batch: Batch) -> pd.DataFrame:
        usable = batch.usable(column, width, cosine=cosine, skip=skip)
        return function(labeller(), len(batch.widths), batch.dense(usable, width, CHUNK_VALUES))

    return with_computed(source, width, partial(map, on_valid_rows), schema, name)


def _labels(
    mode: Mode, gaps: bool, labeller: Labeller, count: int, chunks: Iterable[SomeRows]
) -> pd.DataFrame:
    labels = np.full(count, -1, np.int32)
    scores = np.full(count, np.nan)
    posterior = sparse.csr_array((count, labeller.sampler.components.k))
    for positions, rows in chunks:
        found, scores[positions] = labeller.assign(rows, mode)
        labels[positions] = found.labels
        if gaps and mode != "nearest":
            scores[positions] = labeller.gaps(rows, found.labels)
        if (soft := found.responsibilities) is not None:
            cells = positions[soft.rows], soft.members
            posterior += sparse.csr_array((soft.values, cells), posterior.shape)
    skipped = labels < 0
    result = pd.DataFrame({"label": pd.arrays.IntegerArray(labels, skipped), "score": scores})
    if mode == "soft":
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


def _nearest(most: int, labeller: Labeller, count: int, chunks: Iterable[SomeRows]) -> pd.DataFrame:
    clusters = np.full((count, min(most, labeller.sampler.components.k)), -1, np.int32)
    distances = np.zeros(clusters.shape)
    for positions, rows in chunks:
        clusters[positions], distances[positions] = labeller.ranked(rows, most)
    skipped = clusters[:, 0] < 0
    return pd.DataFrame(
        {
            "clusters": list_array(clusters, skipped).to_pandas(),
            "distances": list_array(distances, skipped).to_pandas(),
        }
    )
