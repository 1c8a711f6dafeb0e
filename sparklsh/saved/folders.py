"""`FileSystem` is all that the package asks of files. `ArrowFiles` does it without Spark.

Spark's own file systems are in `spark/filesystem.py`.
"""

import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import pyarrow as pa
from pyarrow import fs

from sparklsh.errors import InputError

T = TypeVar("T")

_WHOLE = 1 << 30  # bytes: more than any file that is read whole
_CODECS = {"gz": "gzip", "bz2": "bz2", "zst": "zstd", "zstd": "zstd"}
_CODEC_BLOCK_BYTES = 1 << 20  # bzip2 gives nothing until it has a whole block


class UnreachableError(InputError):
    """PyArrow has no way to a path, though Spark may have one."""


def local_path(path: str) -> str | None:
    """Return a plain path or a `file:` URI as a plain path, and None for any other URI."""
    scheme, mark, rest = path.partition(":/")
    if not mark:
        return path
    return "/" + rest.lstrip("/") if scheme == "file" else None


def real_path(path: str) -> str:
    """Resolve the symbolic links of a path on this machine. Other stores have none."""
    local = local_path(path)
    return path if local is None else f"file:{os.path.realpath(local)}"


def refuse_links(*paths: str) -> None:
    """Raise if a path is a symbolic link, through which a write would leave its folder."""
    for path in paths:
        if os.path.islink(local_path(path) or ""):
            raise OSError(f"{path} is a symbolic link")


def decompressed(path: str, data: bytes | pa.Buffer, size: int | None = None) -> bytes:
    """Return a file's content, or its first `size` bytes, decompressed if its name says so."""
    try:
        return pa.input_stream(pa.py_buffer(data), compression=_codec(path)).read(size)
    except OSError as error:
        raise InputError(f"{path} cannot be decompressed as {_codec(path)}: {error}") from None


def _codec(path: str) -> str | None:
    return _CODECS.get(path.lower().rpartition(".")[2])


class FileSystem(ABC):
    """Reads and writes by path or URI. A back end supplies the abstract methods."""

    # A job that has written nothing for this long in mid-swap is taken for dead. It must outlast
    # a store's retries and Java's pauses; the first command after a crash waits this long, once.
    silent_seconds = 10.0

    @abstractmethod
    def qualified(self, path: str) -> str:
        """Return the path as an absolute URI."""

    @abstractmethod
    def size(self, path: str) -> int | None:
        """Return a file's length in bytes, -1 for a folder, or None if there is nothing."""

    @abstractmethod
    def children(self, path: str) -> list[str]:
        """List the names in a folder, in order. A missing folder has none."""

    @abstractmethod
    def read(self, path: str, start: int, size: int) -> bytes:
        """Return up to `size` bytes of a file. A negative `start` counts from its end."""

    @abstractmethod
    def write_bytes(self, path: str, data: bytes) -> None:
        """Write or replace a file, and make the folders above it."""

    @abstractmethod
    def copy(self, source: str, target: str) -> None:
        """Copy a file, or a folder with all that it holds."""

    @abstractmethod
    def _delete(self, path: str) -> None: ...

    @abstractmethod
    def _rename(self, source: str, target: str) -> None: ...

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call `function(files, *arguments)` where the files are. Give it qualified paths."""
        return function(self, *arguments)

    def require_shared(self, folder: str) -> None:  # noqa: B027
        """Raise unless every machine of the job sees this same folder. Here there is only one."""

    def require_visible(self, path: str) -> None:  # noqa: B027
        """Raise unless every machine of the job can read a file, a folder or a pattern."""

    def exists(self, path: str) -> bool:
        return self.size(path) is not None

    def is_file(self, path: str) -> bool:
        return self.size(path) not in (None, -1)

    def delete(self, path: str) -> None:
        """Delete a file or a folder. Some stores fail silently, so the result is checked."""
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
            refuse_links(source, target)
            for name in self.children(source):
                self.move(f"{source}/{name}", f"{target}/{name}")

    def head(self, path: str, size: int) -> bytes:
        return self.read(path, 0, size)

    def tail(self, path: str, size: int) -> bytes:
        return self.read(path, -size, size)

    def unpacked(self, path: str, size: int) -> bytes:
        """Return the first bytes of a file, decompressed if its name says so."""
        spare = _CODEC_BLOCK_BYTES if _codec(path) else 0
        return decompressed(path, self.head(path, size + spare), size)

    def read_text(self, path: str) -> str:
        return self.head(path, _WHOLE).decode()

    def write_text(self, path: str, text: str) -> None:
        self.write_bytes(path, text.encode())

    def replace_text(self, path: str, text: str) -> None:
        """Write a file so that a reader finds the old text or the new, and never a part of it."""
        folder, _, name = path.rpartition("/")
        draft = f"{folder}/_{name}-{uuid.uuid4().hex}"
        try:
            self.write_text(draft, text)
            self._rename_over(draft, path)
        finally:
            discard(self, draft)

    def _rename_over(self, source: str, target: str) -> None:
        """Put one file in the place of another, in one step."""
        self._rename(source, target)


class ArrowFiles(FileSystem):
    """Reaches this machine's disks, S3, GCS and HDFS through PyArrow."""

    query = ""  # PyArrow's options for the store, such as ?region=eu-west-1

    @classmethod
    def of(cls, uri: str) -> tuple["ArrowFiles", str]:
        """Split a URI in PyArrow's own notation into a store, and a path that names can follow."""
        files = cls()
        if uri.startswith("file://"):
            return files, fs.FileSystem.from_uri(uri)[1]
        if "://" in uri:
            uri, mark, options = uri.partition("?")
            files.query = mark + options
        return files, uri

    def locate(self, path: str) -> tuple[fs.FileSystem, str]:
        """Return PyArrow's file system for a path, and the path within it."""
        if (plain := local_path(path)) is not None:
            local = fs.LocalFileSystem()
            return local, local.normalize_path(plain)
        try:
            return fs.FileSystem.from_uri(path.replace("s3a://", "s3://", 1) + self.query)
        except pa.ArrowException as error:
            raise UnreachableError(f"PyArrow cannot reach {path}: {error}") from None

    def qualified(self, path: str) -> str:
        plain = local_path(path)
        return path.rstrip("/") if plain is None else f"file:{os.path.abspath(plain)}"

    def size(self, path: str) -> int | None:
        system, located = self.locate(path)
        info = system.get_file_info(located)
        if info.type == fs.FileType.NotFound:
            return None
        return info.size if info.is_file else -1

    def children(self, path: str) -> list[str]:
        if self.size(path) != -1:
            return []
        system, located = self.locate(path)
        listed = system.get_file_info(fs.FileSelector(located))
        return sorted(info.base_name for info in listed)

    def read(self, path: str, start: int, size: int) -> bytes:
        system, located = self.locate(path)
        with system.open_input_file(located) as file:
            if start < 0:
                start = max(0, file.size() + start)
            return file.read_at(min(size, file.size() - start), start)

    def write_bytes(self, path: str, data: bytes) -> None:
        system, located = self._with_parent(path)
        with system.open_output_stream(located, compression=None) as stream:
            stream.write(data)

    def copy(self, source: str, target: str) -> None:
        if self.is_file(source):
            system, located = self._with_parent(target)
            system.copy_file(self.locate(source)[1], located)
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
        if self.is_file(path):
            system.delete_file(located)
        else:
            system.delete_dir(located)

    def _rename(self, source: str, target: str) -> None:
        system, located = self._with_parent(target)
        if system.type_name in ("local", "hdfs"):
            system.move(self.locate(source)[1], located)
        else:  # an object store has no folders to move
            self.copy(source, target)
            self._delete(source)


def discard(files: FileSystem, path: str) -> None:
    """Delete leftovers. If that fails the job has still succeeded, and the next one tries again."""
    with suppress(Exception):
        files.delete(path)
