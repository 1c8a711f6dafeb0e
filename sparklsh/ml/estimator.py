"""What the two clustering estimators have in common."""

import time
import warnings
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame

from sparklsh import progress
from sparklsh.fit.stages import fit
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.ml.params import KeywordEstimator
from sparklsh.ml.persistence import Saveable
from sparklsh.ml.preparing import prepared
from sparklsh.ml.settings import Fitting
from sparklsh.ml.warm_start import inherited, initial_of
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.spark.checkpoints import CheckpointFolder
from sparklsh.spark.features import require_absent

OTHER_OUTPUTS = ("distanceCol", "nearestCol", "probabilityCol", "logDensityCol")


class ClusteringEstimator(KeywordEstimator, Fitting, Saveable):
    _model_class: type[ClusteringModel]

    def _fit(self, dataset: DataFrame) -> Any:
        # A start's centres mean something only to rows that are prepared as its own were.
        return self._fit_prepared(dataset, getattr(self.getInitialModel(), "_preparation", None))

    def _fit_prepared(self, dataset: DataFrame, preparation: Preparation | None) -> ClusteringModel:
        """Fit the rows after this preparation, which the model then keeps."""
        values = inherited(self, self._model_class, dataset.columns)
        return self.copy()._assign(**values)._fit_as_set(dataset, preparation)

    def _fit_as_set(self, dataset: DataFrame, preparation: Preparation | None) -> ClusteringModel:
        spark, began = dataset.sparkSession, time.perf_counter()
        settings, initial = self._settings_in(spark), initial_of(self)
        settings = replace(settings, has_start=initial is not None)
        outputs = (self._value(n) for n in ("predictionCol", *OTHER_OUTPUTS) if self.hasParam(n))
        require_absent(dataset.select(), list(filter(None, outputs)))
        frame, column = prepared(self, preparation, dataset)
        rows = self.copy().setFeaturesCol(column)._packed(frame, settings)
        with progress.bar(self.getShowProgress()), rows as data:
            packing, checkpoints = time.perf_counter() - began, None
            if folder := self.getCheckpointDir():
                checkpoints = CheckpointFolder(spark, folder, data, settings, initial)
            fitted, totals = fit(data, settings, initial, checkpoints)
        totals.seconds["packing"] = packing
        if not totals.converged and settings.tol and not self.isSet("maxIter"):
            warnings.warn(
                f"the fit has not converged in {settings.max_iter} passes; raise maxIter",
                stacklevel=2,
            )
        model = self._hand_over(self._model_class(fitted, totals, preparation))
        model._training_data = dataset
        # Otherwise each night's model would hold on to all the nights before.
        return model._assign(initialModel=None, initialCenters=None)
