"""Writes a fit's `assignments`. Where it can, that pass also serves the summary and the report."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from sparklsh.arrays import Array
from sparklsh.cli.features import FEATURES
from sparklsh.cli.options import Flags
from sparklsh.cli.preparing import Prepared, before_projection
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.search.hashing.projection import Matrix, Projection
from sparklsh.spark.features import quoted
from sparklsh.spark.filesystem import literal
from sparklsh.spark.jobs.moments import ColumnMoments, Rows
from sparklsh.spark.session import is_connect, keep, result_budget
from sparklsh.spark.storage import to_table
from sparklsh.spark.tap import Tap, sample_in

_PLOTTED_ROWS = 4000  # more would hide each other
_SIZE_BYTES = 12  # a cluster's number and its size


@dataclass(frozen=True, eq=False)
class Assigned:
    """Holds the labelled rows, and reads them again only for what was not seen on the way."""

    frame: DataFrame  # it will not be labelled again
    prepared: Prepared
    options: Flags
    seen: Aggregates | None  # what a `Tap` found, if its rows were the unprepared features

    @cached_property
    def rows(self) -> Rows:
        """Return the valid rows with their labels, before any projection."""
        return self._rows_of(self.frame)

    @property
    def moments(self) -> ColumnMoments:
        return self.seen["moments"] if self.seen else self.prepared.survey.moments

    def sample(self) -> tuple[Matrix, Array]:
        """Return (n, d) of those rows to plot, and their (n,) labels."""
        if self.seen and len(self.seen["sample"].keys) > 1:
            return sample_in(self.seen)
        is_small = self.prepared.survey.batches.is_on_driver
        if is_small or not self.prepared.preparation.without(Projection).steps:
            return self.rows.sample(_PLOTTED_ROWS, 0)
        # Drawing first spares all other rows their steps.
        valid = self.frame.where(quoted(self.options.prediction_col).isNotNull())
        if self.options.weight:
            valid = valid.where(quoted(self.options.weight) > 0)
        drawn = valid.orderBy(sf.xxhash64(FEATURES)).limit(_PLOTTED_ROWS)
        with ExitStack() as cleanup:
            keep(drawn, cleanup)  # or Spark would sort the whole table
            return self._rows_of(drawn).sample(_PLOTTED_ROWS, 0)

    def _rows_of(self, frame: DataFrame) -> Rows:
        scaled = before_projection(frame, self.prepared.preparation, self.options.on_invalid)
        return self.prepared.survey.rows.labelled(scaled, self.options.prediction_col)


def write_assignments(
    model: ClusteringModel, prepared: Prepared, options: Flags, path: str, cleanup: ExitStack
) -> Assigned:
    """Write the labelled rows. That counts them for the model too, if its fit has not."""
    frame, totals, tap = prepared.frame, model._lazy_totals, None
    if totals.rows and not is_connect(frame.sparkSession) and not model.getNearestCol():
        tap = Tap(totals.rows, _PLOTTED_ROWS)
        source = model._prepared(frame, model._preparation)
        labelled = model._with_outputs(frame, source, tap.with_labels)
    else:
        labelled = model.transform(frame)
    assigned = _written(labelled, prepared, path, cleanup)
    seen = None
    if tap:
        found = tap.found | {"sizes": _sizes(model, assigned)}
        if totals.take(found) and not prepared.preparation.steps:
            seen = found
    return Assigned(assigned, prepared, options, seen)


def _written(labelled: DataFrame, prepared: Prepared, path: str, cleanup: ExitStack) -> DataFrame:
    """Write the labelled rows, and return them in a form that will not be labelled again."""
    if not prepared.is_as_written:
        keep(labelled, cleanup)
    labelled.drop(FEATURES).write.parquet(path)
    if not prepared.is_as_written:
        return labelled
    written = labelled.sparkSession.read.parquet(literal(path))
    return written.withColumn(FEATURES, quoted(prepared.features[0]))


def _sizes(model: ClusteringModel, assigned: DataFrame) -> SumsByKey:
    """Count each cluster's rows of positive weight, which reads no features."""
    if weight := model.getWeightCol():
        assigned = assigned.where(quoted(weight) > 0)
    labels = assigned.select(quoted(model.getPredictionCol()).alias("label")).dropna()
    is_small = _SIZE_BYTES * model.summary.k < result_budget(assigned.sparkSession)
    counts = to_table(labels.groupBy("label").count().coalesce(1), in_one_job=is_small)
    clusters, sizes = (column.to_numpy() for column in counts.columns)
    order = np.argsort(clusters)
    return SumsByKey(clusters[order], sizes[order, None].astype(np.float64))
