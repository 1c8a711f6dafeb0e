"""Compile the kernels, and keep their machine code on disk."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

from numba import config, njit, types
from numba.core import caching
from numba.core.registry import cpu_target

from sparklsh.machine import private_folder

if config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise RuntimeError("NUMBA_DISABLE_JIT is set")

# Counting references to arrays would cost more than the arithmetic, so the caller allocates.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
# Python never calls a helper, and the code that would let it takes long to compile.
HELPER: Any = _OPTIONS | {"no_cpython_wrapper": True}
inlined: Any = njit(forceinline=True, **HELPER)
called: Any = njit(**HELPER)


def given(element: Any, rank: int) -> Any:
    """Return the Numba type of an array that a kernel only reads."""
    return types.Array(element, rank, "C", readonly=True)


def filled(element: Any, rank: int) -> Any:
    """Return the Numba type of an array that a kernel writes."""
    return types.Array(element, rank, "C")


def record(kind: Any, **fields: Any) -> Any:
    """Return the Numba type of a named tuple."""
    return types.BaseTuple.from_types([fields[name] for name in kind._fields], kind)


def compiled(*arguments: Any, fastmath: bool = False) -> Callable[[Callable], Any]:
    """Compile at once, so that a failure shows on import and never in the middle of a pass.

    An argument that may have any of several types is given as a list of them.
    """
    choices = [each if isinstance(each, list) else [each] for each in arguments]

    def compile_function(function: Callable) -> Any:
        dispatcher: Any = njit(fastmath=fastmath, **_OPTIONS)(function)
        if _cache_folder() is not None:
            dispatcher._cache = _Cache(function)
        with _alone(function.__name__):
            for signature in product(*choices):
                dispatcher.compile(types.void(*signature))
        dispatcher.disable_compile()
        return dispatcher

    return compile_function


@contextmanager
def _alone(name: str) -> Iterator[None]:
    """Let one process compile a kernel while the others wait, if the system has file locks."""
    with ExitStack() as held:
        with suppress(ImportError, OSError):
            import fcntl

            if folder := _cache_folder():
                fcntl.flock(held.enter_context(open(folder / f"{name}.lock", "a")), fcntl.LOCK_EX)
        yield


@cache
def _cache_folder() -> Path | None:
    """Name the folder for the processor and all source: Numba misses a change in a helper."""
    sources = (entry for entry in files(__package__).iterdir() if entry.name.endswith(".py"))
    text = b"".join(entry.read_bytes() for entry in sorted(sources, key=lambda entry: entry.name))
    text += repr(cpu_target.target_context.codegen().magic_tuple()).encode()
    name = f"kernels-{hashlib.sha256(text).hexdigest()[:16]}"
    # What is kept there is run, so it must be nobody else's.
    return private_folder(name, config.CACHE_DIR, os.path.expanduser("~/.cache"))  # type: ignore[attr-defined]


class _Locator(caching._CacheLocator):
    """Unlike Numba's own, it needs no source file, so a zipped install is cached too."""

    def get_cache_path(self) -> str:
        return str(_cache_folder())

    def get_source_stamp(self) -> str:
        return ""

    def get_disambiguator(self) -> str:
        return "kernel"

    @classmethod
    def from_function(cls, py_func: Callable, py_file: str) -> "_Locator":
        return cls()


class _Located(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # type: ignore[list-item]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    """A damaged entry is compiled again, and a full disk only loses the saving."""

    _impl_class = _Located

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own would first set up its compiler, which takes ten times as long as this.
            return self._load_overload(sig, target_context)
        except Exception:  # whatever unpickling a cut file raises
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)
