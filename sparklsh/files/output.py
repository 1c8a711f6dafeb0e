"""An output folder that changes only when a job has succeeded."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sparklsh.engine.store.filesystem import FileSystem, discard
from sparklsh.errors import InputError

_STAGING, _REPLACED = "_sparklsh_staging", "_sparklsh_replaced"
# Marks of a swap: all old entries are aside; all new ones are in place.
_ASIDE, _DONE = f"{_REPLACED}/_complete", f"{_REPLACED}/_done"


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
        self._settle()
        listed = files.children(self.path)
        present = [entry for entry in entries if entry in listed]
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
        files = self.files
        files.delete(self / _STAGING)
        try:
            yield self / _STAGING
            listed = files.children(self.path)
            for entry in reversed(self.entries):
                if entry in listed:
                    files.move(self / entry, self / f"{_REPLACED}/{entry}")
                    files.delete(self / entry)
            files.write_text(self / _ASIDE, "")
            for entry in self.entries:
                files.move(self / f"{_STAGING}/{entry}", self / entry)
            files.write_text(self / _DONE, "")
        finally:
            # What cannot be settled now is left, with its marks, for the next run.
            with suppress(Exception):
                self._settle()
                discard(files, self / _STAGING)

    def _settle(self) -> None:
        """Clear up after a swap. One that stopped half way, in any run, is undone."""
        files, last = self.files, self.entries[-1]
        if not files.exists(self / _REPLACED):
            return
        aside = files.exists(self / _ASIDE)
        done = files.exists(self / _DONE)
        if aside and not done and not files.exists(self / f"{_STAGING}/{last}"):
            done = True  # the last entry has moved in, and only the mark is missing
            files.write_text(self / _DONE, "")
        if aside and not done:
            for entry in reversed(self.entries):
                files.delete(self / entry)
        files.delete(self / _ASIDE)
        for entry in self.entries:
            if done:
                files.delete(self / f"{_REPLACED}/{entry}")
            elif files.exists(self / f"{_REPLACED}/{entry}"):
                files.move(self / f"{_REPLACED}/{entry}", self / entry)
        files.delete(self / _REPLACED)
