"""What the two clustering estimators, and their models, have in common."""

import time
from abc import abstractmethod
from typing import Any, Self

import numpy as np
import pyarrow as pa
from pyspark.ml import Model
from pyspark.sql import Column, DataFrame, SparkSession

from sparklsh.arrays import Array
from sparklsh.components import FAMILIES
from sparklsh.engine import storage
from sparklsh.engine.checkpoints import CheckpointFolder, fingerprint
from sparklsh.engine.features import list_array, quoted, require_absent
from sparklsh.engine.predict import Predictor, row_function
from sparklsh.engine.spark_data import Source, packed_rows
from sparklsh.errors import InputError
from sparklsh.fitting import archive, loop
from sparklsh.fitting.fitted import Fitted, Totals
from sparklsh.fitting.settings import Settings
from sparklsh.fitting.start import Initial
from sparklsh.ml.params import ClusteringParams, KeywordEstimator
from sparklsh.ml.persistence import Saveable
from sparklsh.samplers.base import Assignment, Mode

_DATA_SCHEMA = "cluster long, weight double, mean array<double>, covariance array<double>"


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

    @abstractmethod
    def _mode(self) -> Mode: ...

    @abstractmethod
    def _outputs(self, found: Column) -> list[tuple[str | None, Column]]:
        """Output columns besides the prediction; those without a name are left out."""

    def _assigner(self) -> Fitted:
        exact = self._value("sampler") == "exact" and self._fitted.index is not None
        return Fitted(self._fitted.components, self._fitted.frame) if exact else self._fitted

    def _assign_one(self, value: Any, mode: Mode | None = None) -> Assignment:
        row = np.asarray(value.toArray() if hasattr(value, "toArray") else value, np.float64)
        if row.shape != (self.numFeatures,):
            raise InputError(
                f"the vector has length {row.size}, but the model was fitted on length "
                f"{self.numFeatures}"
            )
        if not np.isfinite(row).all() or (self._fitted.frame.cosine and not row.any()):
            raise InputError("the vector holds NaN or infinity, or is all zeros under cosine")
        return self._assigner().assign(row[None], mode or self._mode())[0]

    def _transform(self, dataset: DataFrame) -> DataFrame:
        skip, weight = self.getHandleInvalid() == "skip", self.getWeightCol()
        # A row that the fit skipped for its weight gets no cluster here either.
        source = Source(
            dataset,
            self.getFeaturesCol(),
            weight if skip and weight in dataset.columns else None,
            skip,
        )
        predictor = Predictor(self._assigner(), self._mode(), source.column, skip)
        scratch = f"{self.uid}_found"
        outputs = [
            (self.getPredictionCol(), quoted(scratch)["label"]),
            *self._outputs(quoted(scratch)),
        ]
        require_absent(dataset, [name for name, _ in outputs if name])
        found = row_function(source, self.numFeatures, predictor, predictor.schema)
        named = {name: column for name, column in outputs if name}
        return dataset.withColumn(scratch, found).withColumns(named).drop(scratch)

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
        storage.to_frame(spark, table, _DATA_SCHEMA).write.parquet(f"{path}/data")
        family = next(name for name, cls in FAMILIES.items() if cls is type(components))
        state = {
            "family": family,
            "frame": fitted.frame,
            "index": fitted.index,
            "totals": self._totals,
        }
        storage.write_bytes(spark, f"{path}/state", archive.dumps(state))

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        state = archive.loads(storage.read_bytes(spark, f"{path}/state"), f"the model at {path}")
        table, k = (
            storage.to_table(spark.read.schema(_DATA_SCHEMA).parquet(f"{path}/data")),
            len(state["totals"].sizes),
        )
        if table is None or len(table) != k:
            raise InputError(f"the model at {path} is damaged: it should hold {k} components")
        table, family = table.sort_by("cluster"), FAMILIES[state["family"]]

        def matrix(name: str) -> Array:
            return table[name].combine_chunks().flatten().to_numpy().reshape(k, -1)

        means = matrix("mean")
        spreads = matrix("covariance").reshape(k, *family.spread_shape(means.shape[1]))
        return cls(
            Fitted(
                family(table["weight"].to_numpy(), means, spreads), state["frame"], state["index"]
            ),
            state["totals"],
        )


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
        return centres if model is None else model._fitted.components

    def _fit(self, dataset: DataFrame) -> Any:
        settings, initial, began = self._settings(), self._initial(), time.perf_counter()
        outputs = ("predictionCol", "distanceCol", "probabilityCol", "logDensityCol")
        require_absent(
            dataset.select(),
            [self._value(n) for n in outputs if self.hasParam(n) and self._value(n)],
        )
        source = Source(
            dataset, self.getFeaturesCol(), self.getWeightCol(), self.getHandleInvalid() == "skip"
        )
        with packed_rows(source, settings) as data:
            packing, checkpoints = time.perf_counter() - began, None
            if self.getCheckpointDir():
                identity = fingerprint(data.census, settings, initial)
                checkpoints = CheckpointFolder(
                    dataset.sparkSession, self.getCheckpointDir(), identity
                )
            fitted, totals = loop.fit(data, settings, initial, checkpoints)
        totals.seconds["packing"] = packing
        model = self._hand_over(self._model_class(fitted, totals))
        model._training_data = dataset
        # Otherwise each night's model would hold on to all the nights before.
        return model._assign(initialModel=None, initialCenters=None)
