"""What the two clustering models have in common."""

from abc import abstractmethod
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from pyspark.ml import Model
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.arrays import Array, in_range
from sparklsh.assign.queries import Assignment, Mode
from sparklsh.errors import InputError
from sparklsh.fit.fitted import Fitted, Totals
from sparklsh.fit.subset import quotas
from sparklsh.fit.updating.update import update
from sparklsh.ml.persistence import Saveable
from sparklsh.ml.settings import ClusteringParams
from sparklsh.saved import archive
from sparklsh.saved.legend import Legend
from sparklsh.saved.models import read_clustering, read_legend, state_of
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.saved.schema import COMPONENT_TABLE
from sparklsh.search.hashing.content import generator
from sparklsh.search.ward import ward_linkage
from sparklsh.spark import storage
from sparklsh.spark.features import (
    FeatureSource,
    feature_columns,
    list_array,
    quoted,
    require_absent,
    wrong_width,
)
from sparklsh.spark.jobs.subset import LABEL, drawn
from sparklsh.spark.predict import with_labels
from sparklsh.spark.session import check_versions
from sparklsh.spark.totals import LazyTotals


class OutputColumn(NamedTuple):
    """Describes a column that `transform` adds, unless its name is unset or empty."""

    name: str
    values: Column
    attributes: dict[str, Any] | None = None  # for pyspark.ml


class Summary:
    """Holds the facts about a fit. Totals cover all rows, under the returned model.

    The first use of the sizes or the objective may read the fit's table.
    """

    def __init__(self, model: "ClusteringModel") -> None:
        self._model, self._totals = model, model._lazy_totals.known
        self.k = model._fitted.components.k
        self.numIter = len(self._totals.history)
        self.history = [dict(record) for record in self._totals.history]
        self.rows = self._totals.rows
        self.rows_skipped = self._totals.rows_skipped
        self.rows_stray = self._totals.changes.rows_stray if self._totals.changes else 0
        self.distinct_rows = self._totals.distinct_rows
        self.converged = self._totals.converged
        self.sampler = self._totals.sampler
        self.inference = deepcopy(self._totals.inference)
        self.featuresCol = model.getFeaturesCol()
        self.predictionCol = model.getPredictionCol()

    @cached_property
    def clusterSizes(self) -> list[int]:
        return list(self._model._totals.sizes)

    @cached_property
    def changes(self) -> list[dict[str, Any]] | None:
        """After `update`, list each cluster's `status`, how far it `moved`, and its new `rows`."""
        changes = self._totals.changes
        return changes.listed(self._totals.sizes) if changes else None

    @property
    def cluster(self) -> DataFrame:
        return self.predictions.select(quoted(self.predictionCol))

    @property
    def predictions(self) -> DataFrame:
        if self._model._training_data is None:
            raise InputError("a loaded model has no training rows; use transform")
        return self._model.transform(self._model._training_data)


def _require_count(n: Any) -> None:
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise InputError(f"n must be a whole number, 1 or more, not {n!r}")


class ClusteringModel(Model, ClusteringParams, Saveable):
    hasSummary = True

    def __init__(self, fitted: Fitted, totals: Totals, preparation: Preparation | None) -> None:
        super().__init__()
        self._fitted = fitted
        self._lazy_totals = LazyTotals(totals)  # copies of the model share this
        self._preparation = preparation  # a model that a command fitted has one
        self._legend: Legend | None = None  # and one of these
        self._exact = fitted if fitted.index is None else replace(fitted, index=None)
        self._training_data: DataFrame | None = None

    @property
    def _totals(self) -> Totals:
        """Return the totals, for which the fit's rows may have to be counted first."""
        return self._lazy_totals.counted()

    @property
    def numFeatures(self) -> int:
        """Return the length of the vectors that the model takes, before any projection."""
        return self._preparation.width if self._preparation else self._fitted.components.dimension

    @property
    def summary(self) -> Summary:
        return Summary(self)

    def __repr__(self) -> str:
        k, width = self._fitted.components.k, self.numFeatures
        return f"{type(self).__name__}: uid={self.uid}, k={k}, numFeatures={width}"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_training_data": None}

    def predict(self, value: Any) -> int:
        """Return the cluster of one Vector or sequence of numbers, as `transform` would give it."""
        return int(self._assign_one(value).labels[0])

    def hierarchy(self) -> Array:
        """Return the clusters' Ward linkage, a (k - 1, 4) matrix for `scipy.cluster.hierarchy`."""
        components = self._fitted.components
        # Sizes count only the last fit's rows, and ignore their weights.
        if self.getWeightCol() or self._lazy_totals.known.changes:
            return ward_linkage(components.means, components.weights)
        return ward_linkage(components.means, np.array(self._totals.sizes))

    def representatives(self, dataset: DataFrame, n: int) -> DataFrame:
        """Return each cluster's n rows nearest to its centre, in order, with the prediction."""
        _require_count(n)
        scratch, rank = f"{self.uid}_found", f"{self.uid}_rank"
        found = quoted(scratch)
        name, label, attributes = self._prediction(found["label"])
        name = name or "prediction"
        # A table that has been transformed already gets its predictions anew.
        dataset = dataset.drop(name)
        source = self._source(dataset)
        # Among equally near rows, their content decides, and not their partition.
        content = sf.xxhash64(*feature_columns(source.frame, source.column)[:3])
        nearness = Window.partitionBy(label).orderBy(found["score"], content)
        mode = self._fitted.components.labelling_mode
        ranked = (
            with_labels(source, self._assigner(), mode, scratch, gaps=True)
            .where(label.isNotNull())
            .withColumn(rank, sf.row_number().over(nearness))
            .where(quoted(rank) <= int(n))
            .orderBy(label, quoted(rank))
            .select("*", label.alias(name, metadata={"ml_attr": attributes}))
        )
        return ranked.drop(scratch, rank, *_added(source, dataset))

    def subset(self, dataset: DataFrame, n: int) -> DataFrame:
        """Return exactly n rows, spread evenly over their subjects. The result is cached."""
        _require_count(n)
        components = self._fitted.components

        def labelled(frame: DataFrame) -> DataFrame:
            source = self._source(frame)
            found = with_labels(source, self._assigner(), components.labelling_mode, LABEL)
            return found.withColumn(LABEL, quoted(LABEL)["label"]).drop(*_added(source, frame))

        def quotas_for(sizes: Array) -> Array:
            if n > sizes.sum():
                raise InputError(f"{n:,} rows were asked for, but only {sizes.sum():,} are valid")
            means = self._fitted.space.transform(components.means)
            return quotas(means, sizes, int(n), generator(self.getSeed(), "subset"))

        return drawn(dataset, labelled, quotas_for, components.k, self.getSeed())

    def update(self, dataset: DataFrame) -> Self:
        """Return a new model that has also seen these rows. Old clusters keep their numbers.

        New subjects get new numbers at the end, and `summary.changes` lists what happened.
        """
        earlier, totals = self._fitted, self._lazy_totals.known
        settings = replace(self._settings_in(dataset.sparkSession), k=None)
        if self.getK():  # maxK was not meant for a given k, so it bounds only the new clusters
            settings = replace(settings, max_k=earlier.components.k + settings.max_k)
        weight_seen = totals.changes.weight_seen if totals.changes else totals.weight
        source = self._prepared(dataset, self._preparation)
        width = earlier.components.dimension
        with progress.bar(self.getShowProgress()), self._packed(source, settings) as data:
            if data.census.dimension != width:
                raise wrong_width(source.column, data.census.dimension, width)
            fitted, totals = update(data, settings, earlier, weight_seen)
        model = self._copyValues(type(self)(fitted, totals, self._preparation))
        model._training_data = dataset
        model._legend = self._legend and self._legend.after(totals.sizes)
        return model.setK(fitted.components.k) if self.getK() else model

    def _prediction(self, label: Column) -> OutputColumn:
        attributes = {"type": "nominal", "num_vals": self._fitted.components.k}
        return OutputColumn(self.getPredictionCol(), label, attributes)

    @abstractmethod
    def _mode(self) -> Mode: ...

    @abstractmethod
    def _outputs(self, found: Column) -> list[OutputColumn]:
        """List the output columns in MLlib's order."""

    def _assigner(self) -> Fitted:
        return self._exact if self.getSampler() == "exact" else self._fitted

    def _assign_one(self, value: Any, mode: Mode | None = None) -> Assignment:
        row = np.asarray(value.toArray() if hasattr(value, "toArray") else value, np.float64)
        if row.shape != (self.numFeatures,):
            raise InputError(
                f"the vector has length {row.size}, but the model was fitted on length "
                f"{self.numFeatures}"
            )
        rows = self._preparation.apply(row[None]) if self._preparation else row[None]
        if not in_range(rows).all() or (self._fitted.space.cosine and not rows.any()):
            raise InputError(
                "the vector holds NaN or a value beyond ±1e150, or is all zeros under cosine"
            )
        return self._assigner().assign(rows, mode or self._mode())[0]

    def _prepared_by(self, preparation: Preparation | None) -> Self:
        """Return a copy that has this preparation."""
        twin = self.copy()
        twin._preparation = preparation
        return twin

    def _source(self, dataset: DataFrame) -> FeatureSource:
        """Return the dataset's rows as the components take them."""
        check_versions(dataset.sparkSession)
        source = self._prepared(dataset, self._preparation)
        # A row that the fit skipped for its weight gets no cluster here either.
        if source.skip and source.weight_column in dataset.columns:
            return source
        return replace(source, weight_column=None)

    def _found_for_outputs(self, source: FeatureSource, name: str) -> DataFrame:
        """Add the struct that `_outputs` reads."""
        return with_labels(source, self._assigner(), self._mode(), name)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self._with_outputs(dataset, self._source(dataset), self._found_for_outputs)

    def _with_outputs(
        self,
        dataset: DataFrame,
        source: FeatureSource,
        with_found: Callable[[FeatureSource, str], DataFrame],
    ) -> DataFrame:
        """Add the output columns, given a function that adds the struct that `_outputs` reads."""
        scratch = f"{self.uid}_found"
        outputs = [output for output in self._outputs(quoted(scratch)) if output.name]
        require_absent(dataset, [output.name for output in outputs])
        columns = (
            values.alias(name, metadata={"ml_attr": attributes} if attributes else {})
            for name, values, attributes in outputs
        )
        found = with_found(source, scratch)
        return found.select("*", *columns).drop(scratch, *_added(source, dataset))

    def _save_data(self, spark: SparkSession, path: str) -> None:
        fitted, components = self._fitted, self._fitted.components
        table = pa.table(
            {
                "cluster": np.arange(components.k),
                "weight": components.weights,
                "mean": list_array(components.means),
                "covariance": list_array(components.covariances.reshape(components.k, -1)),
            }
        )
        storage.write_table(spark, f"{path}/data", table, COMPONENT_TABLE)
        state = state_of(fitted, self._totals, self._preparation, self._legend)
        storage.write_bytes(spark, f"{path}/state", archive.dumps(state))

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        folder = storage.SparkFolder(spark, path)
        model = cls(*read_clustering(folder))
        model._legend = read_legend(folder)
        return model


def _added(source: FeatureSource, dataset: DataFrame) -> list[str]:
    """Name the columns that preparing the dataset added to it."""
    return source.frame.columns[len(dataset.columns) :]
