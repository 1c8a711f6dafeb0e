"""An output folder that changes only when a job has succeeded."""

from collections.abc import Iterator
from contextlib import contextmanager

from sparklsh.engine.store.filesystem import FileSystem
from sparklsh.errors import InputError

_STAGING, _REPLACED = "_sparklsh_staging", "_sparklsh_replaced"


class Output:
    """`entries` are all that the job writes; the last of them marks the output as finished."""

    def __init__(
        self,
        files: FileSystem,
        path: str,
        entries: tuple[str, ...],
        overwrite: bool,
        inputs: list[str],
    ) -> None:
        self.files, self.path, self.entries = files, path.rstrip("/") or "/", entries
        if files.is_file(self.path):
            raise InputError(f"the output {path} is a file, not a folder")
        self._undo_swap()
        present = [entry for entry in entries if files.exists(self / entry)]
        if present and not overwrite:
            raise InputError(
                f"{path} already holds {', '.join(present)}; pass --overwrite to replace them"
            )
        for source in inputs:
            for entry in present:
                if (files.qualified(source) + "/").startswith(files.qualified(self / entry) + "/"):
                    raise InputError(
                        f"the input {source} would be replaced by the output; use another --output"
                    )

    def __truediv__(self, entry: str) -> str:
        return f"{self.path}/{entry}"

    @contextmanager
    def staged(self) -> Iterator[str]:
        """A folder to write the entries in. They replace the old ones if the block succeeds."""
        self.files.delete(self / _STAGING)
        try:
            yield self / _STAGING
            for entry in reversed(self.entries):
                if self.files.exists(self / entry):
                    self.files.rename(self / entry, self / f"{_REPLACED}/{entry}")
            self.files.write_text(self / f"{_REPLACED}/_complete", "")
            for entry in self.entries:
                self.files.rename(self / f"{_STAGING}/{entry}", self / entry)
        finally:
            self._undo_swap()
            self.files.delete(self / _STAGING)

    def _undo_swap(self) -> None:
        """Put back the earlier output if a swap stopped half way, in this run or a killed one."""
        if not self.files.exists(self / _REPLACED):
            return
        if self.files.exists(self / f"{_STAGING}/{self.entries[-1]}"):
            if self.files.exists(self / f"{_REPLACED}/_complete"):
                for entry in self.entries:
                    self.files.delete(self / entry)
                self.files.delete(self / f"{_REPLACED}/_complete")
            for entry in self.entries:
                if self.files.exists(self / f"{_REPLACED}/{entry}"):
                    self.files.rename(self / f"{_REPLACED}/{entry}", self / entry)
        self.files.delete(self / _REPLACED)
