"""From Params to a fit's settings and rows. Models have these too, since they can be updated."""

from abc import abstractmethod
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from sparklsh.errors import InputError
from sparklsh.ml.params import STORAGE_LEVELS, ClusteringParams, KMeansParams, MixtureParams
from sparklsh.model.rows.data import Data
from sparklsh.model.settings import Settings
from sparklsh.spark.data import Source, packed_rows
from sparklsh.spark.session import KEPT, check_versions, model_budget


class Fitting(ClusteringParams):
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

    def _settings_in(self, spark: SparkSession) -> Settings:
        """The settings, with the largest model that this session can carry."""
        settings = self._settings()
        check_versions(spark)
        return replace(settings, model_bytes=model_budget(spark, settings.family.shares_variance))

    def _storage_level(self) -> StorageLevel:
        return KEPT

    def _packed(self, dataset: DataFrame, settings: Settings) -> AbstractContextManager[Data]:
        skip = self.getHandleInvalid() == "skip"
        source = Source(dataset, self.getFeaturesCol(), self.getWeightCol(), skip)
        return packed_rows(source, settings, self._storage_level())


class KMeansFitting(Fitting, KMeansParams):
    def _own_settings(self) -> dict[str, Any]:
        if self.getMaxRadius() is not None:
            if self.getK() is not None:
                raise InputError("set k or maxRadius, not both: the radius decides k")
            if self.getAssignment() == "sample" or self.getSampler() == "tables":
                raise InputError("maxRadius needs assignment 'nearest'")
            if self.getMaxSizeRatio() is not None or (self.getMiniBatches() or 1) > 1:
                raise InputError("maxRadius excludes maxSizeRatio and miniBatches")
        return {
            "cosine": self.getDistanceMeasure() == "cosine",
            "max_radius": self.getMaxRadius(),
            "mini_batches": self.getMiniBatches(),
            "max_size_ratio": self.getMaxSizeRatio(),
            "random_start": self.getInitMode() == "random",
        }

    def _storage_level(self) -> StorageLevel:
        return STORAGE_LEVELS[self.getIntermediateStorageLevel()]


class MixtureFitting(Fitting, MixtureParams):
    def _own_settings(self) -> dict[str, Any]:
        family = self.getCovarianceType()
        if family == "lowrank" and self.getSampler() == "collisions":
            raise InputError("sampler 'collisions' hashes whole covariances; it excludes 'lowrank'")
        return {"family_name": family, "rank": self.getRank(), "join_modes": self.getJoinModes()}
