"""Saving and loading, in the folder layout that Pipeline and CrossValidator expect."""

import json
import time
import uuid
from typing import Any, Self

import numpy as np
from pyspark.errors import AnalysisException
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import SparkSession

import sparklsh
from sparklsh.engine.filesystem import FileSystem
from sparklsh.engine.session import is_connect
from sparklsh.errors import InputError
from sparklsh.fitting.archive import FORMAT_VERSION, check_version
from sparklsh.ml.params import CheckedParams


class Saveable(CheckedParams, MLWritable, MLReadable):
    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader:
        return _Reader(cls)

    def _save_data(self, spark: SparkSession, path: str) -> None:
        """Write whatever the Params do not hold. An estimator has nothing more."""

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        return cls()


def read_metadata(spark: SparkSession, path: str) -> dict[str, Any]:
    try:
        row = spark.read.text(f"{path}/metadata").first()
    except AnalysisException:
        row = None
    if row is None:
        raise InputError(f"there is no saved model at {path}")
    metadata = json.loads(row[0])
    if not metadata["class"].startswith("sparklsh."):
        raise InputError(f"{path} holds a {metadata['class']}, which sparklsh did not save")
    check_version(metadata.get("formatVersion"), f"the model at {path}")
    return metadata


def load_any(spark: SparkSession, path: str) -> Any:
    """Whichever public class was saved at the path."""
    name = read_metadata(spark, path)["class"].removeprefix("sparklsh.")
    return getattr(sparklsh, name).read().session(spark).load(path)


class _Writer(MLWriter):
    def __init__(self, instance: Saveable) -> None:
        super().__init__()
        self.instance = instance

    def save(self, path: str) -> None:
        spark, path = self.sparkSession, str(path).rstrip("/")
        if is_connect(spark):
            # A Connect client cannot rename. Writing no rows checks or clears the folder.
            mode = "overwrite" if self.shouldOverwrite else "error"
            spark.createDataFrame([], "value string").write.mode(mode).text(path)
            self.saveImpl(path)
            return
        files = FileSystem(spark)
        if files.exists(path) and not self.shouldOverwrite:
            raise FileExistsError(f"{path} already exists; use write().overwrite().save(path)")
        # The old model stays whole until the new one is.
        staging = f"{path}.{uuid.uuid4().hex[:8]}.tmp"
        try:
            self.saveImpl(staging)
            files.delete(path)
        except BaseException:
            files.delete(staging)
            raise
        files.rename(staging, path)

    def saveImpl(self, path: str) -> None:
        spark, instance = self.sparkSession, self.instance
        instance._save_data(spark, path)
        values = {param.name: value for param, value in instance._paramMap.items()}
        if (initial := values.pop("initialModel", None)) is not None:
            initial.write().session(spark).saveImpl(f"{path}/initialModel")
        metadata = {
            "class": f"sparklsh.{type(instance).__name__}",
            "formatVersion": FORMAT_VERSION,
            "timestamp": round(time.time() * 1000),
            "sparkVersion": spark.version,
            "uid": instance.uid,
            "paramMap": values,
            "defaultParamMap": {
                param.name: value for param, value in instance._defaultParamMap.items()
            },
            "hasInitialModel": initial is not None,
        }
        # Written last: a folder without it is not a model.
        text = json.dumps(metadata, default=np.ndarray.tolist)
        spark.createDataFrame([(text,)], "value string").coalesce(1).write.text(f"{path}/metadata")


class _Reader(MLReader):
    def __init__(self, cls: type[Saveable]) -> None:
        super().__init__()
        self.cls = cls

    def load(self, path: str) -> Saveable:
        spark, path = self.sparkSession, str(path).rstrip("/")
        metadata = read_metadata(spark, path)
        if metadata["class"] != f"sparklsh.{self.cls.__name__}":
            raise InputError(f"{path} holds a {metadata['class']}, not a {self.cls.__name__}")
        instance = self.cls._load_data(spark, path)
        instance._resetUid(metadata["uid"])
        instance._setDefault(**metadata["defaultParamMap"])
        instance._assign(**metadata["paramMap"])
        if metadata["hasInitialModel"]:
            instance._assign(initialModel=load_any(spark, f"{path}/initialModel"))
        return instance
