"""Paths and URIs as Spark sees them: through Hadoop, or on Connect through a task on the server."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from typing import Any

import pyarrow as pa
from pyarrow import fs
from pyspark.sql import SparkSession

from sparklsh.engine.records import Records, Tagged
from sparklsh.engine.session import is_connect
from sparklsh.errors import InputError

_WHOLE = 1 << 30  # bytes: more than any file that is read whole
_CODECS = {"gz": "gzip", "bz2": "bz2", "zst": "zstd", "zstd": "zstd"}
_HADOOP_CODECS = (".deflate", ".snappy", ".lz4")
_CODEC_BLOCK_BYTES = 1 << 20  # bzip2 gives nothing until it has a whole block


class FileSystem(ABC):
    @abstractmethod
    def qualified(self, path: str) -> str: ...

    @abstractmethod
    def size(self, path: str) -> int | None:
        """A file's bytes, -1 for a folder, or None if there is nothing."""

    @abstractmethod
    def children(self, path: str) -> list[str]: ...

    @abstractmethod
    def head(self, path: str, size: int) -> bytes:
        """The first bytes of a file, as they are stored."""

    @abstractmethod
    def write_bytes(self, path: str, data: bytes) -> None: ...

    @abstractmethod
    def copy(self, source: str, target: str) -> None: ...

    @abstractmethod
    def _delete(self, path: str) -> None: ...

    @abstractmethod
    def _rename(self, source: str, target: str) -> None: ...

    def exists(self, path: str) -> bool:
        return self.size(path) is not None

    def is_file(self, path: str) -> bool:
        return self.size(path) not in (None, -1)

    def delete(self, path: str) -> None:
        """Some stores only report a failure, or not even that, so the result is checked."""
        if self.exists(path):
            self._delete(path)
            if self.exists(path):
                raise OSError(f"could not delete {path}")

    def move(self, source: str, target: str) -> None:
        """Rename, or finish a rename that stopped half way. Some of the source may be left.

        On an object store a rename copies file by file, and then deletes. And Hadoop would put
        the source inside a folder that is in the way.
        """
        if not self.exists(target):
            self._rename(source, target)
        elif not self.is_file(source):
            for name in self.children(source):
                self.move(f"{source}/{name}", f"{target}/{name}")

    def unpacked(self, path: str, size: int) -> bytes:
        """The first bytes of a file, decompressed if its name says so."""
        if (codec := _CODECS.get(path.lower().rpartition(".")[2])) is None:
            return self.head(path, size)
        packed = pa.BufferReader(self.head(path, size + _CODEC_BLOCK_BYTES))
        try:
            return pa.CompressedInputStream(packed, codec).read(size)
        except OSError as error:
            raise InputError(f"{path} cannot be decompressed as {codec}: {error}") from None

    def read_text(self, path: str) -> str:
        return self.head(path, _WHOLE).decode()

    def write_text(self, path: str, text: str) -> None:
        self.write_bytes(path, text.encode())


def file_system(spark: SparkSession) -> FileSystem:
    return ServerFiles(spark) if is_connect(spark) else HadoopFiles(spark)


class HadoopFiles(FileSystem):
    def __init__(self, spark: SparkSession) -> None:
        jvm: Any = spark._jvm
        self._hadoop, self._codecs = jvm.org.apache.hadoop.fs, jvm.org.apache.hadoop.io.compress
        self._path, self._conf = (
            self._hadoop.Path,
            spark._jsparkSession.sessionState().newHadoopConf(),
        )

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

    def head(self, path: str, size: int) -> bytes:
        system, located = self._open(path)
        with closing(system.open(located)) as stream:
            return bytes(stream.readNBytes(size))

    def unpacked(self, path: str, size: int) -> bytes:
        if not path.endswith(_HADOOP_CODECS):
            return super().unpacked(path, size)
        system, located = self._open(path)
        codec = self._codecs.CompressionCodecFactory(self._conf).getCodec(located)
        with closing(codec.createInputStream(system.open(located))) as stream:
            return bytes(stream.readNBytes(size))

    def write_bytes(self, path: str, data: bytes) -> None:
        system, located = self._open(path)
        # The raw system leaves no checksum file, which would fail a later read of an edited copy.
        system = system.getRawFileSystem() if system.getUri().getScheme() == "file" else system
        with closing(system.create(located, True)) as stream:
            stream.write(data)

    def copy(self, source: str, target: str) -> None:
        self._hadoop.FileUtil.copy(*self._open(source), *self._open(target), False, self._conf)

    def _delete(self, path: str) -> None:
        system, located = self._open(path)
        system.delete(located, True)

    def _rename(self, source: str, target: str) -> None:
        system, located = self._open(target)
        system.mkdirs(located.getParent())
        if not system.rename(self._open(source)[1], located):
            raise OSError(f"could not move {source} to {target}")


class ArrowFiles(FileSystem):
    """What this process can reach through PyArrow: its own disks, S3, GCS and HDFS."""

    def locate(self, path: str) -> tuple[fs.FileSystem, str]:
        scheme, mark, rest = path.partition(":/")
        if not mark or scheme == "file":
            local = fs.LocalFileSystem()
            return local, local.normalize_path("/" + rest.lstrip("/") if mark else path)
        try:
            return fs.FileSystem.from_uri(path.replace("s3a://", "s3://", 1))
        except pa.ArrowException as error:
            raise InputError(f"PyArrow on the server cannot reach {path}: {error}") from None

    def qualified(self, path: str) -> str:
        system, located = self.locate(path)
        return f"{system.type_name}:{located.rstrip('/')}"

    def size(self, path: str) -> int | None:
        system, located = self.locate(path)
        info = system.get_file_info(located)
        return None if info.type == fs.FileType.NotFound else info.size if info.is_file else -1

    def children(self, path: str) -> list[str]:
        if self.size(path) != -1:
            return []
        system, located = self.locate(path)
        listed = system.get_file_info(fs.FileSelector(located))
        return sorted(info.base_name for info in listed)

    def head(self, path: str, size: int) -> bytes:
        system, located = self.locate(path)
        with system.open_input_file(located) as file:
            return file.read(min(size, file.size()))

    def write_bytes(self, path: str, data: bytes) -> None:
        system, located = self._with_parent(path)
        with system.open_output_stream(located, compression=None) as stream:
            stream.write(data)

    def copy(self, source: str, target: str) -> None:
        if self.is_file(source):
            self._with_parent(target)[0].copy_file(self.locate(source)[1], self.locate(target)[1])
            return
        for name in self.children(source):
            self.copy(f"{source}/{name}", f"{target}/{name}")

    def _with_parent(self, path: str) -> tuple[fs.FileSystem, str]:
        system, located = self.locate(path)
        if parent := located.rpartition("/")[0]:
            system.create_dir(parent)
        return system, located

    def _delete(self, path: str) -> None:
        system, located = self.locate(path)
        system.delete_file(located) if self.is_file(path) else system.delete_dir(located)

    def _rename(self, source: str, target: str) -> None:
        system, located = self._with_parent(target)
        if system.type_name in ("local", "hdfs"):
            system.move(self.locate(source)[1], located)
        else:  # an object store has no folders to move
            self.copy(source, target)
            self._delete(source)


def _on_server(name: str) -> Callable[..., Any]:
    def call(self: "ServerFiles", *arguments: Any) -> Any:
        def run(batches: Iterator[Any]) -> Iterator[Tagged]:
            for _ in batches:
                try:
                    answer = getattr(ArrowFiles(), name)(*arguments)
                except (OSError, InputError) as error:
                    answer = error
                yield 0, pickle.dumps(answer)

        (record,) = Records(self.spark.range(0, 1, 1, 1), raw=True).map(run).collect()
        if isinstance(answer := pickle.loads(record), Exception):
            raise answer
        return answer

    return call


class ServerFiles(FileSystem):
    """A Connect client has no Hadoop, and its own disks may not be the server's."""

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark

    qualified, size, children = _on_server("qualified"), _on_server("size"), _on_server("children")
    head, write_bytes, copy = _on_server("head"), _on_server("write_bytes"), _on_server("copy")
    delete = _delete = _on_server("delete")
    move = _rename = _on_server("move")


def discard(files: FileSystem, path: str) -> None:
    """Delete leftovers. If that fails the job has still succeeded, and the next one tries again."""
    with suppress(Exception):
        files.delete(path)
