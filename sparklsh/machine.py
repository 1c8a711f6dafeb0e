"""The machine that this process runs on: its memory, and the folders that it may write."""

import os
import tempfile
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 8 << 30  # where the system will not say
_MODEL_COPIES = 8  # that an update holds at once, with room for the rest of the process


@cache
def memory_bytes() -> int:
    """The machine's, or its container's if that is less."""
    total = _ASSUMED_BYTES
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in map(Path, _CONTAINER_LIMITS):
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            total = min(total, int(text))
    return total


def largest_model_bytes() -> int:
    return memory_bytes() // _MODEL_COPIES


def is_writable(folder: str | Path) -> bool:
    """Whether a folder can be written, once it has been made."""
    try:
        os.makedirs(folder, 0o700, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def private_folder(name: str, *homes: str) -> Path | None:
    """A folder that is nobody else's, in the first home that allows one or a temporary place."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    for home in filter(os.path.isabs, [*homes, tempfile.gettempdir()]):
        folder = Path(home, f"sparklsh-{user}-{name}")
        if is_writable(folder) and folder.lstat().st_uid == user:
            return folder
    return None
