"""Turns the Params of k-means or the mixture into a fit's settings and rows."""

from contextlib import AbstractContextManager
from dataclasses import replace

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from sparklsh.errors import InputError
from sparklsh.ml.params import CheckedParams
from sparklsh.model.rows.data import Data
from sparklsh.model.settings import Settings
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.spark.data import packed_rows
from sparklsh.spark.features import FeatureSource, Steps, find_column
from sparklsh.spark.jobs.embedding import embedding_column
from sparklsh.spark.preparing import numbers_of
from sparklsh.spark.session import KEPT, check_versions, model_budget

_NAMED = 8  # columns in the name of the prepared one, which messages about invalid rows show


class ClusteringParams(CheckedParams):
    """The base of both clustering estimators, and of their models, since those can be updated."""

    def _settings(self) -> Settings:
        fields = {}
        for name, option in self._options.items():
            if option.setting:
                value = self._value(name)
                fields[option.setting] = value == option.true_if if option.true_if else value
        settings = Settings(stop_early=not self.isSet("tol"), **fields)
        if settings.sampler in ("tables", "collisions"):
            if self.isSet("assignment") and not settings.sampled:
                raise InputError(
                    f"sampler '{settings.sampler}' only draws; it cannot do assignment "
                    f"'{self.getAssignment()}'"
                )
            settings = replace(settings, sampled=True)
        _refuse_conflicts(settings)
        return settings

    def _settings_in(self, spark: SparkSession) -> Settings:
        """Return the settings, with the size of the largest model that this session can carry."""
        settings = self._settings()
        check_versions(spark)
        return replace(settings, model_bytes=model_budget(spark, settings.family.shares_variance))

    def _output_params(self) -> list[str]:
        return [name for name, option in self._options.items() if option.role == "output"]

    def _prepared(self, frame: DataFrame, preparation: Preparation | None) -> FeatureSource:
        """Return the rows as the components take them. Any new column is at the frame's end."""
        column, skip = self.getFeaturesCol(), self.getHandleInvalid() == "skip"
        if preparation is None:
            return FeatureSource(frame, column, self.getWeightCol(), skip)
        vectors = preparation.vector_column(frame.columns, column, self.isSet("featuresCol"))
        if vectors and not preparation.steps:
            return FeatureSource(frame, vectors, self.getWeightCol(), skip)
        output = f"prepared({vectors or ', '.join(preparation.names[:_NAMED])})"
        if vectors:
            values = find_column(frame, vectors)
        elif preparation.embedder:
            values = embedding_column(frame, preparation.names, preparation.embedder)
        else:
            values = numbers_of(frame, preparation.columns)
        frame = frame.withColumn(output, values)
        steps = Steps(preparation, vectors or output, skip) if preparation.steps else None
        return FeatureSource(frame, output, self.getWeightCol(), skip, steps=steps)

    def _packed(self, source: FeatureSource, settings: Settings) -> AbstractContextManager[Data]:
        level = KEPT
        if self.hasParam("intermediateStorageLevel"):
            level = _storage_level(self.getIntermediateStorageLevel())
        return packed_rows(source, settings, level)


def _refuse_conflicts(settings: Settings) -> None:
    if settings.family_name == "lowrank" and settings.sampler == "collisions":
        raise InputError("sampler 'collisions' hashes whole covariances; it excludes 'lowrank'")
    if settings.max_radius is None:
        return
    if settings.k is not None:
        raise InputError("set k or maxRadius, not both: the radius decides k")
    if settings.sampled:
        raise InputError("maxRadius needs assignment 'nearest'")
    if settings.max_size_ratio is not None or (settings.mini_batches or 1) > 1:
        raise InputError("maxRadius excludes maxSizeRatio and miniBatches")


def _storage_level(name: str) -> StorageLevel:
    """Read a level by Scala's name, as MLlib does. Python's levels of those names differ."""
    if name == "OFF_HEAP":
        return StorageLevel(useDisk=True, useMemory=True, useOffHeap=True, deserialized=False)
    return StorageLevel(
        useDisk="DISK" in name,
        useMemory="MEMORY" in name,
        useOffHeap=False,
        deserialized="MEMORY" in name and "SER" not in name,
        replication=int(name[-1]) if name[-1].isdigit() else 1,
    )
