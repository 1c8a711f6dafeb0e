"""Applying a fitted model to a DataFrame, as a pandas UDF."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf
from scipy import sparse

from sparklsh.arrays import Array, squared_norms
from sparklsh.engine.features import (
    Batch,
    feature_columns,
    list_array,
    quoted,
    width_column,
    wrong_width,
)
from sparklsh.engine.spark_data import Source
from sparklsh.fitting.fitted import Labeller
from sparklsh.samplers.base import Mode

DENSE_PROBABILITIES_UP_TO = 64
_CHUNK_VALUES = 1 << 22


def with_computed(
    source: Source, width: int, function: Callable[[Batch], pd.DataFrame], schema: str, name: str
) -> DataFrame:
    """The source's frame, with a struct column computed from each batch of its features."""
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
    frame, values = frame.withColumn(name, values), quoted(name)
    weight = sf.when(sf.size(values) >= 0, weight)
    udf = sf.pandas_udf(apply, schema)  # type: ignore[call-overload]
    return frame.withColumn(name, udf(values, size, indices, weight))


@dataclass(frozen=True, eq=False)
class Predictor:
    """Gives `label` and `score`, and in `soft` mode the posterior; nulls for skipped rows."""

    labeller: Labeller
    mode: Mode
    column: str
    skip: bool
    means: Array | None = None  # with these, the score is the squared distance in any mode

    @property
    def schema(self) -> str:
        posterior = ", members array<int>, shares array<double>" if self.mode == "soft" else ""
        return "label int, score double" + posterior

    def __call__(self, batch: Batch) -> pd.DataFrame:
        count, (k, width) = len(batch.widths), self.labeller.sampler.components.means.shape
        usable = batch.usable(
            self.column, width, cosine=self.labeller.coordinates.cosine, skip=self.skip
        )
        labels, scores = np.full(count, -1, np.int32), np.full(count, np.nan)
        posterior = sparse.csr_array((count, k))
        for positions, rows in batch.dense(usable, width, _CHUNK_VALUES):
            found, scores[positions] = self.labeller.assign(rows, self.mode)
            labels[positions] = found.labels
            if self.means is not None:
                scores[positions] = squared_norms(rows - self.means[found.labels])
            if (shares := found.shares) is not None:
                posterior += sparse.csr_array(
                    (shares.values, (positions[shares.rows], shares.members)), (count, k)
                )
        skipped = labels < 0
        result = pd.DataFrame({"label": pd.arrays.IntegerArray(labels, skipped), "score": scores})
        if self.mode == "soft" and k <= DENSE_PROBABILITIES_UP_TO:
            result["members"], result["shares"] = (
                None,
                list_array(posterior.toarray(), skipped).to_pandas(),
            )
        elif self.mode == "soft":
            offsets, mask = pa.array(posterior.indptr.astype(np.int32)), pa.array(skipped)
            for name, values in (
                ("members", posterior.indices.astype(np.int32)),
                ("shares", posterior.data),
            ):
                result[name] = pa.ListArray.from_arrays(offsets, values, mask=mask).to_pandas()
        return result
