"""What the two clustering estimators have in common: the fit, and its warm start."""

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.ml.clustering import GaussianMixtureModel, KMeansModel
from pyspark.sql import DataFrame

from sparklsh import progress
from sparklsh.errors import InputError
from sparklsh.fit.kmeans.start import Initial
from sparklsh.fit.stages import fit
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.ml.params import KeywordEstimator
from sparklsh.ml.persistence import Saveable
from sparklsh.ml.settings import ClusteringParams
from sparklsh.model.families import Full
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.spark.checkpoints import CheckpointFolder
from sparklsh.spark.data import SparkData
from sparklsh.spark.features import require_absent
from sparklsh.spark.totals import FitRows, LazyTotals


class ClusteringEstimator(KeywordEstimator, ClusteringParams, Saveable):
    _model_class: type[ClusteringModel]

    def _fit(self, dataset: DataFrame) -> Any:
        # A start's centres mean something only to rows that are prepared as its own were.
        return self._fit_prepared(dataset, getattr(self.getInitialModel(), "_preparation", None))

    def _fit_prepared(self, dataset: DataFrame, preparation: Preparation | None) -> ClusteringModel:
        """Fit the rows after this preparation, which the model then keeps."""
        estimator = self.copy().setParams(**self._inherited(dataset.columns))
        return estimator._fit_as_set(dataset, preparation)

    def _fit_as_set(self, dataset: DataFrame, preparation: Preparation | None) -> ClusteringModel:
        began = time.perf_counter()
        spark = dataset.sparkSession
        settings = self._settings_in(spark)
        initial = self._initial()
        settings = replace(settings, has_start=initial is not None)
        outputs = map(self._value, self._output_params())
        require_absent(dataset.select(), list(filter(None, outputs)))  # no two may share a name
        source = self._prepared(dataset, preparation)
        rows = self._packed(source, settings)
        with progress.bar(self.getShowProgress()), rows as data:
            packing_seconds = time.perf_counter() - began
            checkpoints = None
            if folder := self.getCheckpointDir():
                checkpoints = CheckpointFolder(spark, folder, data, settings, initial)
            fitted, totals = fit(data, settings, initial, checkpoints)
            table = data.uncached() if isinstance(data, SparkData) else None
        if totals.rows != data.census.rows:
            warnings.warn(
                f"the table had {data.census.rows:,} valid rows when the fit began, and "
                f"{totals.rows:,} when it was read for the summary; cache it or write it out first",
                stacklevel=2,
            )
        totals.seconds["packing"] = packing_seconds
        if not totals.converged and settings.tol and not self.isSet("maxIter"):
            warnings.warn(
                f"the fit has not converged in {settings.max_iter} passes; raise maxIter",
                stacklevel=2,
            )
        model = self._hand_over(self._model_class(fitted, totals, preparation))
        model._training_data = dataset
        if totals.is_estimate and table:
            to_count = FitRows(table, fitted, data.census, settings, source.steps)
            model._lazy_totals = LazyTotals(totals, to_count)
        # Otherwise each night's model would hold on to all the nights before.
        return model._assign(initialModel=None, initialCenters=None)

    def _initial(self) -> Initial:
        """Return the centres or components that the user wants the fit to start from."""
        model, centres = self.getInitialModel(), self.getInitialCenters()
        if model is None:
            return centres
        if centres is not None:
            raise InputError("set initialModel or initialCenters, not both")
        if isinstance(model, KMeansModel):
            return np.array(model.clusterCenters())
        if isinstance(model, GaussianMixtureModel):
            gaussians = model.gaussians
            means = np.array([each.mean.toArray() for each in gaussians])
            covariances = np.array([each.cov.toArray() for each in gaussians])
            return Full(np.array(model.weights), means, covariances)
        return model._fitted.components

    def _inherited(self, columns: list[str]) -> dict[str, Any]:
        """Return the values of Params that are unset here, and were set in `initialModel`."""
        model, values = self.getInitialModel(), {}
        if isinstance(model, KMeansModel) and self.hasParam("distanceMeasure"):
            values = {"distanceMeasure": model.getDistanceMeasure()}
        elif isinstance(model, self._model_class):
            values = {param.name: value for param, value in model._paramMap.items()}
        if "k" in values:  # too few distinct rows may have lowered it
            values["k"] = model._fitted.components.k
        own = {param.name for param in self._paramMap}

        def is_inherited(name: str) -> bool:
            option = self._options[name]
            if name in own or own.intersection(option.overruled_by):
                return False
            return option.role == "model" or (option.role == "input" and values[name] in columns)

        return {name: value for name, value in values.items() if is_inherited(name)}
