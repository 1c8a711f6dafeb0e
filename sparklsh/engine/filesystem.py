"""Paths and URIs, through the Hadoop file systems of a classic Spark session."""

from typing import Any

from pyspark.sql import SparkSession


class FileSystem:
    def __init__(self, spark: SparkSession) -> None:
        self._jvm: Any = spark._jvm
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()

    def _open(self, path: str) -> tuple[Any, Any]:
        located = self._jvm.org.apache.hadoop.fs.Path(path)
        return located.getFileSystem(self._conf), located

    def qualified(self, path: str) -> str:
        system, located = self._open(path)
        return system.makeQualified(located).toString()

    def exists(self, path: str) -> bool:
        system, located = self._open(path)
        return system.exists(located)

    def is_file(self, path: str) -> bool:
        system, located = self._open(path)
        return system.isFile(located)

    def delete(self, path: str) -> None:
        system, located = self._open(path)
        system.delete(located, True)

    def rename(self, source: str, target: str) -> None:
        system, located = self._open(target)
        system.mkdirs(located.getParent())
        if not system.rename(self._open(source)[1], located):
            raise OSError(f"could not move {source} to {target}")

    def children(self, path: str) -> list[str]:
        system, located = self._open(path)
        return (
            sorted(status.getPath().getName() for status in system.listStatus(located))
            if system.exists(located)
            else []
        )

    def data_files(self, path: str) -> list[tuple[str, int]]:
        """The path and size of each visible file at a path or pattern, or in folders under it."""
        system, located = self._open(path)
        pending = (
            [system.getFileStatus(located)]
            if system.exists(located)
            else list(system.globStatus(located) or [])
        )
        found = []
        while pending:
            status = pending.pop()
            if status.isDirectory():
                inside = system.listStatus(status.getPath())
                pending += [s for s in inside if not s.getPath().getName().startswith(("_", "."))]
            else:
                found.append((status.getPath().toString(), status.getLen()))
        return sorted(found)

    def head(self, path: str, size: int) -> bytes:
        """The first bytes of a file, decompressed if its name says so."""
        system, located = self._open(path)
        codec = self._jvm.org.apache.hadoop.io.compress.CompressionCodecFactory(
            self._conf
        ).getCodec(located)
        stream = system.open(located)
        try:
            return bytes((codec.createInputStream(stream) if codec else stream).readNBytes(size))
        finally:
            stream.close()

    def read_text(self, path: str) -> str:
        return self.head(path, 1 << 30).decode()

    def copy(self, source: str, target: str) -> None:
        util = self._jvm.org.apache.hadoop.fs.FileUtil
        util.copy(*self._open(source), *self._open(target), False, self._conf)

    def write_text(self, path: str, text: str) -> None:
        system, located = self._open(path)
        # The raw system leaves no checksum file, which would fail a later read of an edited copy.
        system = system.getRawFileSystem() if system.getUri().getScheme() == "file" else system
        stream = system.create(located, True)
        try:
            stream.write(text.encode())
        finally:
            stream.close()
