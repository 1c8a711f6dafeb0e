"""Learns a fit's totals, and what its report needs, from a query that labels its rows anyway.

The query's own columns have no room for them, so they come to the driver in an accumulator, which
Connect lacks. Spark may run a task twice, or not at all. The checksum of the rows tells.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pyspark import Accumulator, AccumulatorParam
from pyspark.sql import DataFrame

from sparklsh.arrays import Array, spans
from sparklsh.fit.counting import Counter, picked
from sparklsh.fit.fitted import Labeller
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey, merge_aggregates
from sparklsh.spark.broadcast import Broadcast, broadcast_once
from sparklsh.spark.features import Batch, FeatureSource
from sparklsh.spark.jobs.moments import ColumnMoments
from sparklsh.spark.predict import CHUNK_VALUES, with_computed
from sparklsh.spark.session import result_budget
from sparklsh.spark.totals import FitRows

_SAMPLE_BYTES = 32 << 20  # a sample of wide rows is cut down to this
_TILE_VALUES = 1 << 16  # so many values stay in cache


class _Merging(AccumulatorParam):
    def zero(self, value: Aggregates) -> Aggregates:
        return {}

    def addInPlace(self, value1: Aggregates, value2: Aggregates) -> Aggregates:
        return merge_aggregates([value1, value2])


class Tap:
    """Labels the rows of a k-means fit as `with_labels` does, and adds them up on the way.

    `found` then has the aggregates of a `Counter` but for the sizes, the "moments" of the columns,
    and a "sample" of about `sampled` distinct rows.
    """

    def __init__(self, rows: FitRows, sampled: int) -> None:
        spark, census = rows.table.spark, rows.census
        self._rows = rows
        self._sink = spark.sparkContext.accumulator({}, _Merging())
        most_rows = min(_SAMPLE_BYTES, result_budget(spark)) / (8 * census.dimension)
        self._sample_rate = min(sampled, most_rows) / census.distinct

    def with_labels(self, source: FeatureSource, name: str) -> DataFrame:
        rows = self._rows
        labeller = broadcast_once(source.frame.sparkSession, rows.fitted, rows.fitted.new_labeller)
        rates = rows.audit_rate, self._sample_rate
        function = partial(_labels, labeller, self._sink, *rates, source.column, source.skip)
        return with_computed(source, rows.census.dimension, function, "label int", name)

    @property
    def found(self) -> Aggregates:
        return self._sink.value


def sample_in(found: Aggregates) -> tuple[Array, Array]:
    """Return the (n, d) sampled rows, and their (n,) labels."""
    sample = found["sample"]
    times_seen, label_sums = sample.sums.T
    return sample.payload.astype(np.float64), np.rint(label_sums / times_seen).astype(np.intp)


def _labels(
    labeller: Broadcast[Labeller],
    sink: Accumulator,
    audit_rate: float,
    sample_rate: float,
    column: str,
    skip: bool,
    batches: Iterator[Batch],
) -> Iterator[pd.DataFrame]:
    """Yield each batch's labels, and at the end give the sink their sums. This runs on a worker."""
    own = labeller()
    width, cosine = own.sampler.components.dimension, own.space.cosine
    counter = Counter(own, audit_rate)
    described: Aggregates = {}
    for batch in batches:
        labels = np.full(len(batch.widths), -1, np.int32)
        usable = batch.usable(column, width, cosine=cosine, skip=skip)
        for places, rows in batch.dense(usable, width, CHUNK_VALUES):
            found, costs = own.assign(rows, "nearest")
            labels[places] = found.labels
            block = replace(Block.of(rows, batch.weights[places], cosine), rows=rows)
            fitted = slice(None) if block.weights.all() else np.flatnonzero(block.weights)
            if len(block := block.take(fitted)):
                counter.add(block, found.labels[fitted], costs[fitted])
                latest = _described(block, found.labels[fitted], sample_rate)
                described = merge_aggregates([described, latest])
        yield pd.DataFrame({"label": pd.arrays.IntegerArray(labels, labels < 0)})
    counts = counter.aggregates()
    del counts["sizes"]  # k numbers from each task could pass spark.driver.maxResultSize
    sink.add(counts | described)


def _described(block: Block, labels: Array, sample_rate: float) -> Aggregates:
    tiles = spans(len(block), _TILE_VALUES // block.rows.shape[1])
    moments = [ColumnMoments.of(block.rows[span], block.weights[span]) for span in tiles]
    picks = picked(block, sample_rate)
    sums = np.column_stack([np.ones(len(picks)), labels[picks]])
    return {
        "moments": ColumnMoments.merge(moments),
        "sample": SumsByKey(block.ids[picks], sums, block.rows[picks]),
    }
