"""These Numba kernels are optional, since each has a NumPy twin in the layers above."""

import logging
import threading
from functools import cache
from importlib import import_module
from types import ModuleType

log = logging.getLogger("sparklsh")
_ready: dict[str, ModuleType] = {}


@cache
def tuned(name: str) -> ModuleType | None:
    """Return the compiled module of this name, or None if Numba is missing, off or failing."""
    try:
        _ready[name] = import_module(f"sparklsh.search.kernels.{name}")
    except ModuleNotFoundError:
        return None
    except Exception as error:  # Numba and LLVM raise errors of many kinds
        cause = " ".join(str(error).split())[:200]
        log.warning("using NumPy, since Numba failed (%s: %s)", type(error).__name__, cause)
        return None
    return _ready[name]


def if_ready(name: str) -> ModuleType | None:
    """Return the compiled module if this process has loaded it, and never wait for it.

    This suits only kernels that give exactly NumPy's results.
    """
    return _ready.get(name)


@cache
def compile_meanwhile(*names: str) -> None:
    """Start on kernels that will soon be needed, while this process waits for other work."""
    if names:
        threading.Thread(target=lambda: list(map(tuned, names)), name="sparklsh kernels").start()
