"""How the tuned search is compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit, types

# Counting references to arrays would cost more than the arithmetic, so the caller allocates.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
inlined: Any = njit(inline="always")


def given(element: Any, rank: int) -> Any:
    return types.Array(element, rank, "C", readonly=True)


def compiled(*arguments: Any) -> Callable[[Callable], Callable]:
    def compile_function(function: Callable) -> Callable:
        try:
            return njit(types.void(*arguments), cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # nowhere to keep it: a read-only or zipped install
            return njit(types.void(*arguments), **_OPTIONS)(function)

    return compile_function
