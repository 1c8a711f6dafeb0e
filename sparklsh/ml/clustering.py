"""What the two clustering estimators, and their models, have in common."""

import time
import warnings
from abc import abstractmethod
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.ml import Model
from pyspark.ml.clustering import GaussianMixtureModel, KMeansModel
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.arrays import Array
from sparklsh.assign.queries import Assignment, Mode
from sparklsh.components import Full
from sparklsh.engine.features import feature_columns, list_array, quoted, require_absent
from sparklsh.engine.predict import Predictor, shipped_labeller, with_computed
from sparklsh.engine.session import KEPT, model_budget
from sparklsh.engine.spark_data import Source, packed_rows
from sparklsh.engine.store import storage
from sparklsh.engine.store.checkpoints import CheckpointFolder
from sparklsh.engine.versions import check_versions
from sparklsh.errors import InputError
from sparklsh.fitting.fit import fit
from sparklsh.fitting.fitted import Fitted, Totals
from sparklsh.formats import archive
from sparklsh.formats.models import fitted_from, state_of
from sparklsh.formats.schema import COMPONENT_TABLE
from sparklsh.kmeans.start import Initial
from sparklsh.ml.params import ClusteringParams, KeywordEstimator
from sparklsh.ml.persistence import Saveable
from sparklsh.problem.settings import Settings
from sparklsh.search.ward import ward_linkage

Output = tuple[str | None, Column, dict[str, Any]]  # a name or none, values, and ML attributes


class Summary:
    """Facts about a fit. Totals cover all rows, under the returned model."""

    def __init__(self, model: "ClusteringModel") -> None:
        self._model, self._totals = model, model._totals
        self.k = model._fitted.components.k
        self.numIter = len(self._totals.history)
        self.clusterSizes = list(self._totals.sizes)
        self.history = [dict(record) for record in self._totals.history]
        self.rows = self._totals.rows
        self.rows_skipped = self._totals.rows_skipped
        self.distinct_rows = self._totals.distinct_rows
        self.converged = self._totals.converged
        self.sampler = self._totals.sampler
        self.inference = deepcopy(self._totals.inference)
        self.featuresCol = model.getFeaturesCol()
        self.predictionCol = model.getPredictionCol()

    @property
    def cluster(self) -> DataFrame:
        return self.predictions.select(quoted(self.predictionCol))

    @property
    def predictions(self) -> DataFrame:
        if self._model._training_data is None:
            raise InputError("a loaded model has no training rows; use transform")
        return self._model.transform(self._model._training_data)


class ClusteringModel(Model, ClusteringParams, Saveable):
    hasSummary = True

    def __init__(self, fitted: Fitted, totals: Totals) -> None:
        super().__init__()
        self._fitted, self._totals = fitted, totals
        self._exact = fitted if fitted.index is None else replace(fitted, index=None)
        self._training_data: DataFrame | None = None

    @property
    def numFeatures(self) -> int:
        return self._fitted.components.dimension

    def __repr__(self) -> str:
        k, width = self._fitted.components.means.shape
        return f"{type(self).__name__}: uid={self.uid}, k={k}, numFeatures={width}"

    def predict(self, value: Any) -> int:
        """The cluster of one Vector or sequence of numbers, as `transform` would give it."""
        return int(self._assign_one(value).labels[0])

    def hierarchy(self) -> Array:
        """Ward's linkage over the clusters, as a matrix for `scipy.cluster.hierarchy`."""
        components = self._fitted.components
        weights = components.weights if self.getWeightCol() else np.array(self._totals.sizes)
        return ward_linkage(components.means, weights)

    def representatives(self, dataset: DataFrame, n: int) -> DataFrame:
        """Each cluster's n rows nearest to its centre, nearest first, with the prediction."""
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
            raise InputError(f"n must be a whole number, 1 or more, not {n!r}")
        mode, scratch = self._fitted.components.labelling_mode, f"{self.uid}_found"
        found, rank = quoted(scratch), f"{self.uid}_rank"
        name, label, attributes = self._prediction(found)
        require_absent(dataset, [name := name or "prediction"])
        # Among equally near rows, their content decides, and not their partition.
        content = sf.xxhash64(*feature_columns(dataset, self.getFeaturesCol())[:3])
        nearness = Window.partitionBy(label).orderBy(found["score"], content)
        ranked = self._found(dataset, mode, scratch, gaps=True).where(label.isNotNull())
        ranked = ranked.withColumn(rank, sf.row_number().over(nearness)).where(
            quoted(rank) <= int(n)
        )
        label = label.alias(name, metadata={"ml_attr": attributes})
        return ranked.orderBy(found["label"], quoted(rank)).select("*", label).drop(scratch, rank)

    def _prediction(self, found: Column) -> Output:
        attributes = {"type": "nominal", "num_vals": self._fitted.components.k}
        return self.getPredictionCol(), found["label"], attributes

    @abstractmethod
    def _mode(self) -> Mode: ...

    @abstractmethod
    def _outputs(self, found: Column) -> list[Output]:
        """In MLlib's order. Those without a name are left out."""

    def _assigner(self) -> Fitted:
        return self._exact if self._value("sampler") == "exact" else self._fitted

    def _assign_one(self, value: Any, mode: Mode | None = None) -> Assignment:
        row = np.asarray(value.toArray() if hasattr(value, "toArray") else value, np.float64)
        if row.shape != (self.numFeatures,):
            raise InputError(
                f"the vector has length {row.size}, but the model was fitted on length "
                f"{self.numFeatures}"
            )
        if not np.isfinite(row).all() or (self._fitted.coordinates.cosine and not row.any()):
            raise InputError("the vector holds NaN or infinity, or is all zeros under cosine")
        return self._assigner().assign(row[None], mode or self._mode())[0]

    def _found(self, dataset: DataFrame, mode: Mode, name: str, gaps: bool = False) -> DataFrame:
        check_versions(dataset.sparkSession)
        skip, weight = self.getHandleInvalid() == "skip", self.getWeightCol()
        # A row that the fit skipped for its weight gets no cluster here either.
        source = Source(
            dataset,
            self.getFeaturesCol(),
            weight if skip and weight in dataset.columns else None,
            skip,
        )
        labeller = shipped_labeller(dataset.sparkSession, self._assigner())
        predictor = Predictor(labeller, mode, source.column, skip, gaps)
        return with_computed(source, self.numFeatures, predictor, predictor.schema, name)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        scratch = f"{self.uid}_found"
        outputs = [(n, values, more) for n, values, more in self._outputs(quoted(scratch)) if n]
        require_absent(dataset, [name for name, *_ in outputs])
        columns = (
            values.alias(name, metadata={"ml_attr": attributes} if attributes else {})
            for name, values, attributes in outputs
        )
        return self._found(dataset, self._mode(), scratch).select("*", *columns).drop(scratch)

    def _loaded(self) -> Self:
        if self._totals.converged is None:  # format 1 did not save it
            stopped_early = len(self._totals.history) < self.getMaxIter()
            self._totals = replace(self._totals, converged=stopped_early)
        return self

    def _save_data(self, spark: SparkSession, path: str) -> None:
        fitted, components = self._fitted, self._fitted.components
        table = pa.table(
            {
                "cluster": np.arange(components.k),
                "weight": components.weights,
                "mean": list_array(components.means),
                "covariance": list_array(components.spreads.reshape(components.k, -1)),
            }
        )
        storage.write_table(spark, f"{path}/data", table, COMPONENT_TABLE)
        storage.write_bytes(spark, f"{path}/state", archive.dumps(state_of(fitted, self._totals)))

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        state = archive.loads(storage.read_bytes(spark, f"{path}/state"), f"the model at {path}")
        tables = storage.fetch_tables(spark.read.schema(COMPONENT_TABLE).parquet(f"{path}/data"))
        return cls(fitted_from(state, tables, path), state["totals"])


class ClusteringEstimator(KeywordEstimator, ClusteringParams, Saveable):
    _model_class: type[ClusteringModel]

    @abstractmethod
    def _own_settings(self) -> dict[str, Any]: ...

    def _settings(self) -> Settings:
        sampler, assignment = self._value("sampler"), self._value("assignment")
        if sampler in ("tables", "collisions"):
            if self.isSet("assignment") and assignment != "sample":
                raise InputError(
                    f"sampler '{sampler}' only draws; it cannot do assignment '{assignment}'"
                )
            assignment = "sample"
        return Settings(
            k=self.getK(),
            max_k=self.getMaxK(),
            alpha=self.getAlpha(),
            max_iter=self.getMaxIter(),
            tol=self.getTol(),
            stop_early=not self.isSet("tol"),
            seed=self.getSeed(),
            sampler=sampler,
            target_recall=self.getTargetRecall(),
            sampled=assignment == "sample",
            **self._own_settings(),
        )

    def _initial(self) -> Initial:
        model, centres = self.getInitialModel(), self.getInitialCenters()
        if model is not None and centres is not None:
            raise InputError("set initialModel or initialCenters, not both")
        if isinstance(model, KMeansModel):
            return np.array(model.clusterCenters())
        if isinstance(model, GaussianMixtureModel):
            means, covariances = zip(
                *((each.mean.toArray(), each.cov.toArray()) for each in model.gaussians),
                strict=True,
            )
            return Full(np.array(model.weights), np.array(means), np.array(covariances))
        return centres if model is None else model._fitted.components

    def _storage_level(self) -> StorageLevel:
        return KEPT

    def _fit(self, dataset: DataFrame) -> Any:
        settings, initial, began = self._settings(), self._initial(), time.perf_counter()
        check_versions(dataset.sparkSession)
        budget = model_budget(dataset.sparkSession, settings.family.shares_variance)
        settings = replace(settings, model_bytes=budget, has_start=initial is not None)
        outputs = ("predictionCol", "distanceCol", "probabilityCol", "logDensityCol")
        require_absent(
            dataset.select(),
            [self._value(n) for n in outputs if self.hasParam(n) and self._value(n)],
        )
        source = Source(
            dataset, self.getFeaturesCol(), self.getWeightCol(), self.getHandleInvalid() == "skip"
        )
        shown, level = self.getShowProgress(), self._storage_level()
        with progress.bar(shown), packed_rows(source, settings, level) as data:
            packing, checkpoints = time.perf_counter() - began, None
            if self.getCheckpointDir():
                checkpoints = CheckpointFolder(
                    dataset.sparkSession, self.getCheckpointDir(), data, settings, initial
                )
            fitted, totals = fit(data, settings, initial, checkpoints)
        totals.seconds["packing"] = packing
        if not totals.converged and settings.tol and not self.isSet("maxIter"):
            warnings.warn(
                f"the fit has not converged in {settings.max_iter} passes; raise maxIter",
                stacklevel=2,
            )
        model = self._hand_over(self._model_class(fitted, totals))
        model._training_data = dataset
        # Otherwise each night's model would hold on to all the nights before.
        return model._assign(initialModel=None, initialCenters=None)
