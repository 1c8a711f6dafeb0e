"""Spark's file systems: Hadoop's in a classic session, and on Connect, PyArrow's on the server."""

import os
import posixpath
import re
import uuid
from collections.abc import Callable
from contextlib import closing
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from sparklsh.errors import InputError
from sparklsh.saved.folders import (
    ArrowFiles,
    FileSystem,
    T,
    UnreachableError,
    discard,
    local_path,
)
from sparklsh.saved.swap import STAGING
from sparklsh.spark.records import on_executors
from sparklsh.spark.session import is_connect, setting, task_slots

_HADOOP_CODECS = (".deflate", ".snappy", ".lz4")
_LOCAL_MASTER = re.compile(r"local(\[.*\])?")
_UNKNOWN_SLOTS = 16  # tasks enough to reach several machines, which Spark gives tasks in turn
_OWN_DISKS = "each machine has its own. Use a disk that all of them share, HDFS or an object store"


def file_system(spark: SparkSession) -> "SparkFiles":
    return ServerFiles(spark) if is_connect(spark) else HadoopFiles(spark)


class SparkFiles(FileSystem):
    """Resolves paths as a Spark session does, whose job may run on several machines."""

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark

    def input_files(self, path: str) -> list[str]:
        """List the qualified files that Spark would read for a path or a pattern."""
        if self.is_file(path):
            return [self.qualified(path)]
        return self._listed(literal(path) if self.exists(path) else path)

    def _listed(self, pattern: str) -> list[str]:
        """List the files that Spark's driver finds for a pattern."""
        reader = self.spark.read.format("binaryFile").option("recursiveFileLookup", True)
        try:
            return list(map(unquote, reader.load(pattern).inputFiles()))
        except AnalysisException as error:
            if "PATH_NOT_FOUND" not in str(error):
                raise
            return []

    def require_shared(self, folder: str) -> None:
        folder = self.qualified(folder)
        if local_path(folder) is None:
            if not is_connect(self.spark):
                return  # a store with an address is the same from everywhere
        elif self._is_one_machine():
            return
        was_there = self.exists(folder)
        trial = f"{folder}/{STAGING}-{uuid.uuid4().hex}"
        try:
            self.write_text(f"{trial}/trial", "trial")
            is_shared = self._listed(literal(f"{trial}/trial")) and self._executors_see(trial)
        finally:
            discard(self, trial)
            if not was_there and not self.children(folder):
                discard(self, folder)
        if not is_shared:
            raise InputError(
                f"the driver and the executors do not see the same folder at {folder}: {_OWN_DISKS}"
            )

    def require_visible(self, path: str) -> None:
        if self._is_one_machine() or local_path(self.qualified(path)) is None:
            return
        # A file tells more than its folder, since each machine may have a folder of that name.
        file = min(self.input_files(path), default=None)
        if file and not self._executors_see(file):
            raise InputError(
                f"{file} is on the driver's disk, but not the executors': {_OWN_DISKS}"
            )

    def _is_one_machine(self) -> bool:
        return bool(_LOCAL_MASTER.fullmatch(setting(self.spark, "spark.master") or ""))

    def _executors_see(self, path: str) -> bool:
        """Look for a path from a task in every slot, since one may be on the driver's machine."""
        if (local := local_path(path)) is None:
            return True
        tasks = task_slots(self.spark) or _UNKNOWN_SLOTS
        return all(on_executors(self.spark, lambda _: os.path.exists(local), tasks, tasks))


def literal(path: str) -> str:
    """Escape a path, since Spark takes every path for a pattern."""
    return re.sub(r"[\\{}\[\]*?]", r"\\\g<0>", path)


class HadoopFiles(SparkFiles):
    """Calls Hadoop in the driver's Java, so it reaches every store that Spark does."""

    def __init__(self, spark: SparkSession) -> None:
        super().__init__(spark)
        jvm: Any = spark._jvm
        self._hadoop = jvm.org.apache.hadoop
        self._path = self._hadoop.fs.Path
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()

    def _open(self, path: str) -> tuple[Any, Any]:
        located = self._path(path)
        return located.getFileSystem(self._conf), located

    def qualified(self, path: str) -> str:
        system, located = self._open(path)
        return system.makeQualified(located).toString()

    def size(self, path: str) -> int | None:
        system, located = self._open(path)
        if not system.exists(located):
            return None
        status = system.getFileStatus(located)
        return -1 if status.isDirectory() else status.getLen()

    def children(self, path: str) -> list[str]:
        system, located = self._open(path)
        listed = system.listStatus(located) if system.exists(located) else []
        return sorted(status.getPath().getName() for status in listed)

    def read(self, path: str, start: int, size: int) -> bytes:
        system, located = self._open(path)
        if start < 0:
            start = max(0, system.getFileStatus(located).getLen() + start)
        with closing(system.open(located)) as stream:
            if start:  # some stores cannot seek
                stream.seek(start)
            return bytes(stream.readNBytes(size))

    def unpacked(self, path: str, size: int) -> bytes:
        if not path.endswith(_HADOOP_CODECS):
            return super().unpacked(path, size)
        system, located = self._open(path)
        codec = self._hadoop.io.compress.CompressionCodecFactory(self._conf).getCodec(located)
        with closing(codec.createInputStream(system.open(located))) as stream:
            return bytes(stream.readNBytes(size))

    def _open_raw(self, path: str) -> tuple[Any, Any]:
        """Open a path for writing with no checksum file, which an edited copy would fail."""
        system, located = self._open(path)
        is_local = system.getUri().getScheme() == "file"
        return system.getRawFileSystem() if is_local else system, located

    def write_bytes(self, path: str, data: bytes) -> None:
        system, located = self._open_raw(path)
        with closing(system.create(located, True)) as stream:
            stream.write(data)

    def replace_text(self, path: str, text: str) -> None:
        if self._open(path)[0].getUri().getScheme() in ("file", "hdfs"):
            super().replace_text(path, text)
        else:  # an object appears whole anyway, and such stores rename over no file
            self.write_text(path, text)

    def _rename_over(self, source: str, target: str) -> None:
        system, located = self._open_raw(target)
        if system.getUri().getScheme() == "file":
            if not system.rename(self._path(source), located):
                raise OSError(f"could not move {source} to {target}")
            return
        # HDFS replaces a file only through Hadoop's newer interface.
        rename = getattr(self._hadoop.fs, "Options$Rename")
        overwrite = self.spark.sparkContext._gateway.new_array(rename, 1)  # type: ignore[union-attr]
        overwrite[0] = rename.OVERWRITE
        context = self._hadoop.fs.FileContext.getFileContext(system.getUri(), self._conf)
        context.rename(self._path(source), located, overwrite)

    def copy(self, source: str, target: str) -> None:
        copy = self._hadoop.fs.FileUtil.copy
        copy(*self._open(source), *self._open_raw(target), False, self._conf)

    def _delete(self, path: str) -> None:
        system, located = self._open(path)
        system.delete(located, True)

    def _rename(self, source: str, target: str) -> None:
        system, located = self._open(target)
        system.mkdirs(located.getParent())
        if not system.rename(self._open(source)[1], located):
            raise OSError(f"could not move {source} to {target}")


def _on_server(name: str, paths: int = 1) -> Callable[..., Any]:
    """Make a method that runs PyArrow's on the server. Its first arguments are paths."""

    def call(self: "ServerFiles", *arguments: Any) -> Any:
        qualified = map(self.qualified, arguments[:paths])
        return self.run(getattr(ArrowFiles, name), *qualified, *arguments[paths:])

    return call


class ServerFiles(SparkFiles):
    """Runs `ArrowFiles` in a task, since a Connect client has no Hadoop, and disks of its own."""

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        def call(_: int) -> T | Exception:
            try:
                return function(ArrowFiles(), *arguments)
            except (OSError, InputError) as error:
                return error

        (answer,) = on_executors(self.spark, call, 1, 1)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def qualified(self, path: str) -> str:
        # A task has another working folder than the driver, and knows no default file system.
        if ":/" in path:
            return path
        store, working = self._working_folder
        return store + posixpath.normpath(posixpath.join(working, path))

    @cached_property
    def _working_folder(self) -> tuple[str, str]:
        """Ask the driver for its store and folder. It tells them only in naming a missing file."""
        absent = uuid.uuid4().hex
        try:
            self.spark.read.format("binaryFile").load(absent).inputFiles()
        except AnalysisException as error:
            if named := re.search(rf"(\w+:(?://[^/]*)?)(/.*?)/?{absent}", str(error)):
                return named[1], named[2]
        raise UnreachableError("the server does not say where its paths begin; give a full URI")

    size = _on_server("size")
    children = _on_server("children")
    read = _on_server("read")
    write_bytes = _on_server("write_bytes")
    replace_text = _on_server("replace_text")
    copy = _on_server("copy", paths=2)
    delete = _delete = _on_server("delete")
    move = _rename = _on_server("move", paths=2)
