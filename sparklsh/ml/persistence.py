"""Saving and loading, in the folder layout that Pipeline and CrossValidator expect."""

import json
import time
import uuid
from contextlib import suppress
from typing import Any, Self

import numpy as np
from pyspark.errors import AnalysisException
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import SparkSession

import sparklsh
from sparklsh.engine.session import is_connect
from sparklsh.engine.store import storage
from sparklsh.engine.store.filesystem import FileSystem, discard, file_system
from sparklsh.errors import InputError
from sparklsh.formats.models import checked_metadata
from sparklsh.formats.schema import VERSION
from sparklsh.ml.params import MLLIB_MODELS, CheckedParams

_MLLIB_MODELS: dict[str, Any] = {kind.__name__: kind for kind in MLLIB_MODELS}


class Saveable(CheckedParams, MLWritable, MLReadable):
    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader:
        return _Reader(cls)

    def _save_data(self, spark: SparkSession, path: str) -> None:
        """Write whatever the Params do not hold. An estimator has nothing more."""

    def _loaded(self) -> Self:
        """Called once the Params have been read as well."""
        return self

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        return cls()


def read_metadata(spark: SparkSession, path: str) -> dict[str, Any]:
    try:
        row = spark.read.text(f"{path}/metadata").first()
    except AnalysisException:
        row = None
    return checked_metadata(row[0] if row else None, path)


def load_any(spark: SparkSession, path: str) -> Any:
    """Whichever public class was saved at the path."""
    name = read_metadata(spark, path)["class"].removeprefix("sparklsh.")
    return getattr(sparklsh, name).read().session(spark).load(path)


def swap_in(files: FileSystem, path: str, new: str, old: str) -> None:
    """Whatever fails, one of the two models is whole, at `path` or where the error says."""
    moved_aside = False
    try:
        if files.exists(path):
            files.move(path, old)
            files.delete(path)
        moved_aside = True
        files.move(new, path)
    except Exception as error:
        with suppress(Exception):
            if moved_aside and files.exists(path):
                files.move(path, new)  # a rename that copies may have brought a part of it
                files.delete(path)
            if files.exists(old):
                files.move(old, path)
        raise OSError(f"could not replace {path} ({error}); the new model is in {new}") from error
    discard(files, new)
    discard(files, old)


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
        files = file_system(spark)
        if files.exists(path) and not self.shouldOverwrite:
            raise FileExistsError(f"{path} already exists; use write().overwrite().save(path)")
        stem = f"{path}.{uuid.uuid4().hex[:8]}"
        try:
            self.saveImpl(f"{stem}.tmp")
        except BaseException:
            discard(files, f"{stem}.tmp")
            raise
        swap_in(files, path, f"{stem}.tmp", f"{stem}.old")

    def saveImpl(self, path: str) -> None:
        spark, instance = self.sparkSession, self.instance
        instance._save_data(spark, path)
        values = {param.name: value for param, value in instance._paramMap.items()}
        if (initial := values.pop("initialModel", None)) is not None:
            writer = initial.write().session(spark)
            (writer.saveImpl if isinstance(initial, Saveable) else writer.save)(
                f"{path}/initialModel"
            )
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
            "initialModelOfMLlib": type(initial).__name__
            if isinstance(initial, MLLIB_MODELS)
            else None,
        }
        # Written last: a folder without it is not a model.
        storage.write_line(
            spark, f"{path}/metadata", json.dumps(metadata, default=np.ndarray.tolist)
        )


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
        if kind := _MLLIB_MODELS.get(metadata.get("initialModelOfMLlib", "")):
            instance._assign(initialModel=kind.load(f"{path}/initialModel"))
        elif metadata["hasInitialModel"]:
            instance._assign(initialModel=load_any(spark, f"{path}/initialModel"))
        return instance._loaded()
