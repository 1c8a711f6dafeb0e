"""Saves and loads a stage, in the folder layout that Pipeline and CrossValidator expect."""

import json
import time
from typing import Any, Self

import numpy as np
from pyspark.errors import AnalysisException
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import SparkSession

import sparklsh
from sparklsh.errors import InputError, without_passwords
from sparklsh.ml.params import MLLIB_MODELS, CheckedParams
from sparklsh.saved.folders import UnreachableError
from sparklsh.saved.schema import VERSION
from sparklsh.saved.swap import STAGING, is_scratch, recover, replacing
from sparklsh.spark import storage
from sparklsh.spark.filesystem import file_system

_MLLIB_MODELS: dict[str, Any] = {kind.__name__: kind for kind in MLLIB_MODELS}


class Saveable(CheckedParams, MLWritable, MLReadable):
    """Saves a stage's Params. A model adds its own data by `_save_data` and `_load_data`."""

    def write(self) -> MLWriter:
        return _StageWriter(self)

    @classmethod
    def read(cls) -> MLReader:
        return _StageReader(cls)

    def _save_data(self, spark: SparkSession, path: str) -> None:
        """Write whatever the Params do not hold. An estimator has nothing more."""

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        """Build the stage from what `_save_data` wrote. Its Params are set afterwards."""
        return cls()


def _read_metadata(spark: SparkSession, path: str) -> dict[str, Any]:
    recover(file_system(spark), path)
    return storage.SparkFolder(spark, path).metadata


def load_any(spark: SparkSession, path: str) -> Any:
    """Load whichever public class was saved at the path."""
    name = _read_metadata(spark, path)["class"].removeprefix("sparklsh.")
    return getattr(sparklsh, name).read().session(spark).load(path)


class _StageWriter(MLWriter):
    def __init__(self, instance: Saveable) -> None:
        super().__init__()
        self.instance = instance

    def save(self, path: str) -> None:
        spark, path = self.sparkSession, str(path).rstrip("/")
        if f"/{STAGING}" in path:  # it is part of a command's output, which is swapped as a whole
            self.saveImpl(path)
            return
        files = file_system(spark)
        try:
            is_file = files.is_file(path)
        except (UnreachableError, OSError) as cause:
            self._save_without_renaming(path, cause)
            return
        recover(files, path)
        is_taken = is_file or not all(map(is_scratch, files.children(path)))
        if is_taken and not self.shouldOverwrite:
            raise FileExistsError(
                f"{without_passwords(path)} already exists; use write().overwrite().save(path)"
            )
        if is_file:
            files.delete(path)
        files.require_shared(path)
        with replacing(files, path, None) as folder:
            self.saveImpl(folder)

    def _save_without_renaming(self, path: str, cause: Exception) -> None:
        """Save to a store that only a Connect server's Java can reach, unless the path is taken."""
        try:
            self.sparkSession.createDataFrame([], "value string").write.text(path)
        except AnalysisException as error:
            if "PATH_ALREADY_EXISTS" not in str(error):
                raise
            raise InputError(
                f"{path} already exists, and cannot be replaced safely from Spark Connect "
                f"({cause}); save to a new path"
            ) from None
        self.saveImpl(path)

    def saveImpl(self, path: str) -> None:
        spark, instance = self.sparkSession, self.instance
        instance._save_data(spark, path)
        values = {param.name: value for param, value in instance._paramMap.items()}
        if values.get("checkpointDir"):  # the one Param that is a path
            values["checkpointDir"] = without_passwords(values["checkpointDir"])
        initial = values.pop("initialModel", None)
        mllib_class = None
        if isinstance(initial, Saveable):
            initial.write().session(spark).saveImpl(f"{path}/initialModel")
        elif initial is not None:
            initial.write().session(spark).save(f"{path}/initialModel")
            mllib_class = type(initial).__name__
        metadata = {
            "class": f"sparklsh.{type(instance).__name__}",
            "formatVersion": VERSION,
            "timestamp": round(time.time() * 1000),
            "sparkVersion": spark.version,
            "uid": instance.uid,
            "paramMap": values,
            "defaultParamMap": {
                param.name: value for param, value in instance._defaultParamMap.items()
            },
            "hasInitialModel": initial is not None,
            "initialModelOfMLlib": mllib_class,
        }
        # Written last: a folder without it is not a model.
        line = json.dumps(metadata, default=np.ndarray.tolist)
        storage.write_line(spark, f"{path}/metadata", line)


class _StageReader(MLReader):
    def __init__(self, cls: type[Saveable]) -> None:
        super().__init__()
        self.cls = cls

    def load(self, path: str) -> Saveable:
        spark, path = self.sparkSession, str(path).rstrip("/")
        metadata = _read_metadata(spark, path)
        if metadata["class"] != f"sparklsh.{self.cls.__name__}":
            raise InputError(f"{path} holds a {metadata['class']}, not a {self.cls.__name__}")
        instance = self.cls._load_data(spark, path)
        instance._resetUid(metadata["uid"])
        instance._setDefault(**metadata["defaultParamMap"])
        instance._assign(**metadata["paramMap"])
        if kind := _MLLIB_MODELS.get(metadata.get("initialModelOfMLlib", "")):
            instance._assign(initialModel=kind.load(f"{path}/initialModel"))
        elif metadata["hasInitialModel"]:
            instance._assign(initialModel=load_any(spark, f"{path}/initialModel"))
        return instance
