"""The memory of the machine that this process runs on."""

import os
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
