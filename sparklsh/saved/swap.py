"""A swap replaces some entries of a folder: all of them, or none. Nothing else replaces results.

The new entries are written in a staging folder beside the old ones. Then:

1. A note is written, which names the old entries and the new.
2. The old entries move to a backup folder, and a mark says that all of them have.
3. The new entries move in.
4. The note is deleted. Only now do the new entries count.

Meanwhile the job holds a lock, and keeps rewriting a heartbeat file. Whoever finds a note and no
heartbeat takes the lock, and brings the old entries back. That needs nothing but the note, and may
itself be cut short and repeated. No step needs an atomic rename.
"""

import json
import re
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase

from sparklsh.errors import InputError
from sparklsh.saved.folders import FileSystem, discard, real_path, refuse_links

# Spark and PyArrow read no file whose name starts with an underscore.
STAGING = "_sparklsh_staging"
_BACKUP = "_sparklsh_aside"
_NOTE = f"{_BACKUP}/_sparklsh_note"
_BACKED_UP = f"{_BACKUP}/_sparklsh_all_aside"  # the mark of step 2
_LOCK = f"{_BACKUP}/_sparklsh_owner"
_HEARTBEAT = f"{_BACKUP}/_sparklsh_pulse"
_BEATS = 10  # a job that misses this many in a row is taken for dead
_PATTERN = re.compile(r"[*?\[{]")


def is_scratch(name: str) -> bool:
    """Say whether an entry of a folder is one that a swap works in."""
    return name.startswith((STAGING, _BACKUP))


def recover(files: FileSystem, path: str) -> None:
    """Make a path whole before it is read, if a job died while replacing it or its entries.

    This waits for a swap that is still going on. It writes only where a job has died.
    """
    with suppress(InputError):  # what cannot be reached was never swapped
        path = files.qualified(path)
    files.run(_recover_around, path)


@contextmanager
def replacing(
    files: FileSystem, folder: str, entries: Sequence[str] | None, stale: Sequence[str] = ()
) -> Iterator[str]:
    """Yield a folder to write the entries in. If the block succeeds, they replace the old ones.

    `stale` entries are removed in the same swap. With `entries=None`, what the block wrote
    replaces all that the folder holds.
    """
    located = files.qualified(folder)
    name = f"{STAGING}-{uuid.uuid4().hex[:12]}"
    is_new = not files.exists(located)
    try:
        files.run(_prepare, located, name)
        yield f"{folder}/{name}"
        files.require_shared(located)  # again, for the executors that have joined since the start
        files.run(_swap, located, name, entries, stale)
    except BaseException:
        with suppress(Exception):  # the next job clears what is left
            files.run(_abandon, located, name, is_new)
        raise


def _prepare(files: FileSystem, folder: str, staging: str) -> None:
    """Clear what earlier jobs left, and make the staging folder.

    It gets an empty file named STAGING. If that is gone later, another job has cleared the folder.
    """
    _recover(files, folder)
    for name in filter(is_scratch, files.children(folder)):
        # First, so that a job which still writes there finds out.
        files.delete(f"{folder}/{name}/{STAGING}")
        files.delete(f"{folder}/{name}")
    files.write_text(f"{folder}/{staging}/{STAGING}", "")


def _abandon(files: FileSystem, folder: str, staging: str, is_new: bool) -> None:
    _recover(files, folder)  # on Spark Connect, the swap's task may outlive an interrupted client
    files.delete(f"{folder}/{staging}")
    if is_new and not files.children(folder):
        files.delete(folder)


def _swap(
    files: FileSystem,
    folder: str,
    staging: str,
    entries: Sequence[str] | None,
    stale: Sequence[str],
) -> None:
    """Run steps 1 to 4, and undo them if one fails."""
    _recover(files, folder)
    staged, present = files.children(f"{folder}/{staging}"), files.children(folder)
    if STAGING not in staged:
        raise OSError(f"another job has written to {folder} meanwhile, or the swap was cut short")
    files.delete(f"{folder}/{staging}/{STAGING}")  # a repeated task must not take what is left
    if entries is None:
        # `metadata` makes a folder a model, so it is the first to leave and the last to come.
        entries = sorted(set(staged) - {STAGING}, key=lambda name: (name == "metadata", name))
        stale = [name for name in present if name not in entries and not is_scratch(name)]
    if missing := [name for name in entries if name not in staged]:
        raise OSError(f"{', '.join(missing)} did not arrive in {folder}/{staging}")
    old = [name for name in (*stale, *entries) if name in present]
    files.delete(f"{folder}/{_BACKUP}")
    lock = _Lock(files, folder)
    with lock.heartbeat():
        try:
            files.write_text(f"{folder}/{_NOTE}", json.dumps({"old": old, "new": list(entries)}))
            for name in reversed(old):
                lock.move(name, f"{_BACKUP}/{name}")
                lock.delete(name)  # what a move has left behind
            files.write_text(f"{folder}/{_BACKED_UP}", "")
            for name in entries:
                lock.move(f"{staging}/{name}", name)
            lock.delete(_NOTE)
        except BaseException:
            with suppress(Exception):  # the note stays, for the next command
                _undo(lock)
            raise
    discard(files, f"{folder}/{_BACKUP}")
    discard(files, f"{folder}/{staging}")


def _undo(lock: "_Lock") -> None:
    """Bring back the old entries that a note names."""
    files, folder = lock.files, lock.folder
    old, new = _read_note(files, folder)
    if files.exists(f"{folder}/{_BACKED_UP}"):
        for name in reversed(new):
            lock.delete(name)
        lock.delete(_BACKED_UP)
    backed_up = files.children(f"{folder}/{_BACKUP}")
    for name in old:
        if name in backed_up:
            lock.move(f"{_BACKUP}/{name}", name)
    lock.delete(_NOTE)


def _read_note(files: FileSystem, folder: str) -> tuple[list[str], list[str]]:
    """Return the old entries and the new. If the note was cut short, nothing has moved yet."""
    try:
        note = json.loads(files.read_text(f"{folder}/{_NOTE}"))
    except json.JSONDecodeError:
        return [], []
    if any("/" in name or name in ("", ".", "..") for name in note["old"] + note["new"]):
        raise OSError(f"{_NOTE} names files outside the folder")
    return note["old"], note["new"]


class _Lock:
    """Lets one process change a folder: the last one that wrote its token to the lock file."""

    def __init__(self, files: FileSystem, folder: str) -> None:
        self.files, self.folder, self._token = files, folder, uuid.uuid4().hex
        refuse_links(*(f"{folder}/{name}" for name in (_BACKUP, _LOCK, _HEARTBEAT)))
        files.write_text(f"{folder}/{_LOCK}", self._token)

    def is_held(self) -> bool:
        return _text_if_any(self.files, f"{self.folder}/{_LOCK}") == self._token

    def move(self, source: str, target: str) -> None:
        self._require_held()
        self.files.move(f"{self.folder}/{source}", f"{self.folder}/{target}")

    def delete(self, name: str) -> None:
        self._require_held()
        self.files.delete(f"{self.folder}/{name}")

    def _require_held(self) -> None:
        if not self.is_held():
            raise OSError(f"another job has taken over {self.folder}")

    @contextmanager
    def heartbeat(self) -> Iterator[None]:
        """Keep rewriting the heartbeat file, since on an object store one move can take minutes."""
        finished = threading.Event()

        def beat() -> None:
            while not finished.wait(self.files.silent_seconds / _BEATS):
                with suppress(Exception):
                    self.files.write_text(f"{self.folder}/{_HEARTBEAT}", uuid.uuid4().hex)

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()


def _recover(files: FileSystem, folder: str) -> None:
    """Wait until a folder has no note, and undo the swap if its job is dead."""
    while _has_dead_job(files, folder):
        try:
            lock = _Lock(files, folder)
            # Several may have found the job dead at once. The last to take the lock goes on.
            time.sleep(files.silent_seconds / _BEATS)
            if lock.is_held() and files.exists(f"{folder}/{_NOTE}"):
                with lock.heartbeat():
                    _undo(lock)
        except Exception as error:  # Hadoop's errors are no OSError
            cause = " ".join(str(error).splitlines()[:2])
            raise InputError(
                f"a job died while it replaced the results in {folder}, and the old ones could not "
                f"be put back ({cause}). Any command that may write there will do so"
            ) from error


def _has_dead_job(files: FileSystem, folder: str) -> bool:
    """Watch a swap until it ends, or its heartbeat stops. No two machines' clocks are compared."""
    last_signs = None
    missed = 0
    while files.exists(f"{folder}/{_NOTE}"):
        signs = [_text_if_any(files, f"{folder}/{name}") for name in (_LOCK, _HEARTBEAT)]
        missed = missed + 1 if signs == last_signs else 0
        if missed == _BEATS:
            return True
        last_signs = signs
        time.sleep(files.silent_seconds / _BEATS)
    return False


def _text_if_any(files: FileSystem, path: str) -> str | None:
    try:
        return files.read_text(path)
    except Exception:
        if files.exists(path):
            raise
        return None


def _recover_around(files: FileSystem, path: str) -> None:
    """Recover the path and each folder above it, before and after its links are resolved."""
    for folder in dict.fromkeys([*_folders(files, path), *_folders(files, real_path(path))]):
        has_note = False
        with suppress(Exception):  # a reader may have no right to look above its own folder
            has_note = files.exists(f"{folder}/{_NOTE}")
        if has_note:
            _recover(files, folder)


def _folders(files: FileSystem, path: str) -> Iterator[str]:
    """Yield the folders above a path, from the top, and the path itself.

    The first pattern in it is expanded, as in runs/*/rows. Deeper ones could be a vast number.
    """
    folder, *names = re.split(r"(?<!:/)/(?!/)", path.rstrip("/"))
    if not folder.endswith(":"):
        yield folder  # a bucket
    for place, name in enumerate(names, 1):
        if _PATTERN.search(name) and place < len(names):
            with suppress(Exception):
                if not files.exists(f"{folder}/{name}"):
                    pattern = re.sub(r"\{.*\}", "*", name).replace("[^", "[!")
                    matches = [n for n in files.children(folder) if fnmatchcase(n, pattern)]
                    yield from (f"{folder}/{match}" for match in matches)
                    return
        folder = f"{folder}/{name}"
        yield folder
