"""A command's output folder changes only when the job succeeds, and never loses its input."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

from sparklsh.cli.reading import catalog
from sparklsh.errors import InputError
from sparklsh.saved.folders import FileSystem, local_path, real_path
from sparklsh.saved.swap import is_scratch, recover, replacing
from sparklsh.spark.filesystem import SparkFiles

log = logging.getLogger("sparklsh")

# This file marks an optional entry as ours, since a user's own folder may have the same name.
_WRITTEN_HERE = "_sparklsh_result"


class Output:
    """Checks that a job may write to a folder, and then replaces its results all at once.

    `entries` are the files and folders that the job writes; the last marks the output as finished.
    `optional` names the folders that only some runs of the command write: see `include`.
    """

    def __init__(
        self,
        files: SparkFiles,
        path: str,
        entries: tuple[str, ...],
        overwrite: bool,
        inputs: list[str],
        optional: tuple[str, ...] = (),
    ) -> None:
        self.files, self.path, self.entries = files, path.rstrip("/") or "/", entries
        self._overwrite, self._inputs, self._optional = overwrite, inputs, optional
        if files.is_file(self.path):
            raise InputError(f"the output {path} is a file, not a folder")
        files.require_shared(self.path)
        for each in (self.path, *inputs):
            if not isinstance(each, catalog.TableName):
                recover(files, each)
        self._require_replaceable(entries)

    def __truediv__(self, entry: str) -> str:
        return f"{self.path}/{entry}"

    def include(self, entry: str) -> None:
        """Say that this run writes one of the optional entries."""
        self._require_replaceable((entry,))
        self.entries = (entry, *self.entries)

    @contextmanager
    def staged(self) -> Iterator[str]:
        """Yield a folder to write the entries in. They replace the old ones if the block ends."""
        with replacing(self.files, self.path, self.entries, self._stale()) as folder:
            yield folder
            for entry in set(self.entries) & set(self._optional):
                self.files.write_text(f"{folder}/{entry}/{_WRITTEN_HERE}", "")

    def _require_replaceable(self, entries: tuple[str, ...]) -> None:
        listed = self.files.children(self.path)
        present = [entry for entry in entries if entry in listed]
        if present and not self._overwrite:
            raise InputError(
                f"{self.path} already holds {', '.join(present)}; pass --overwrite to replace them"
            )
        if source := self._input_within([*present, *filter(is_scratch, listed)]):
            raise InputError(
                f"the input {source} would be replaced by the output; use another --output"
            )

    def _stale(self) -> list[str]:
        """List the optional entries that an earlier run wrote, and this one does not need."""
        stale = []
        for entry in self._optional:
            if entry in self.entries or not self.files.exists(self / entry):
                continue
            if self._input_within([entry]):
                continue  # the new results come from it, so it belongs with them
            if self._overwrite and self.files.exists(self / f"{entry}/{_WRITTEN_HERE}"):
                log.info("%s is of the earlier results, and will be removed too", self / entry)
                stale.append(entry)
            else:
                log.warning("%s is no result of this run, and stays as it is", self / entry)
        return stale

    def _input_within(self, entries: list[str]) -> str | None:
        """Return an input that has a file in one of these entries, if there is any."""
        if not entries:
            return None
        removed = [self.files.qualified(self / entry) for entry in entries]
        for source in self._inputs:
            if self.files.run(_overlap, self._paths_of(source), removed):
                return source
        return None

    def _paths_of(self, source: str) -> list[str]:
        """List the qualified files and folders that an input is read from."""
        if not isinstance(source, catalog.TableName):
            return [self.files.qualified(source), *self.files.input_files(source)]
        paths = catalog.storage(self.files.spark, source)
        if not paths:
            log.warning(
                "Spark names no files for %s, so it is taken to have none in %s", source, self.path
            )
        return paths


def _overlap(_: FileSystem, read: list[str], removed: list[str]) -> bool:
    """Say whether a path that is read lies in one that is removed, before or after its links."""
    folders = tuple(_place(each) for path in removed for each in (path, real_path(path)))
    return any(
        _place(each).startswith(folders) for path in read for each in (path, real_path(path))
    )


def _place(uri: str) -> str:
    """Reduce a URI to its host and path, since one store may have several schemes and ports."""
    if (local := local_path(uri)) is not None:
        return f"{local}/"
    return re.sub(r"^[\w+.-]+://(?:[^/]*:[^/]*@)?([^/:]*)(?::\d+)?", r"\1", uri) + "/"
