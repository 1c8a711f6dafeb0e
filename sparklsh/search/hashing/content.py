"""Draw random numbers from a row's content, so that they never depend on partitioning."""

from functools import cache, lru_cache

import numpy as np

from sparklsh.arrays import Array, spans
from sparklsh.search.kernels import if_ready

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def mix(values: Array) -> Array:
    """Apply SplitMix64's output function, a bijection of uint64 that looks random."""
    mixed = values + _GOLDEN
    mixed ^= mixed >> np.uint64(30)
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(27)
    mixed *= np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(31)
    return mixed


@lru_cache(maxsize=256)
def salt(*parts: int | str) -> int:
    """Hash a seed, a purpose and counters into one 64-bit number."""
    state = np.zeros(1, np.uint64)
    for part in parts:
        number = int.from_bytes(part.encode()[:8], "little") if isinstance(part, str) else int(part)
        state = mix(state ^ np.uint64(number % 2**64))
    return int(state[0])


def generator(*parts: int | str) -> np.random.Generator:
    return np.random.default_rng(salt(*parts))


def rehash(ids: Array, salt_value: int) -> Array:
    return mix(ids ^ np.uint64(salt_value))


def uniforms(ids: Array, salt_value: int) -> Array:
    """Return one number in (0, 1) for each id. Another salt gives independent ones."""
    return ((rehash(ids, salt_value) >> np.uint64(12)) + 0.5) * 2.0**-52


@cache
def _multipliers(count: int) -> Array:
    return mix(np.arange(count, dtype=np.uint64)) | np.uint64(1)


def combine(words: Array) -> Array:
    """Hash the last axis of an integer array to one uint64."""
    multipliers = _multipliers(words.shape[-1])
    return mix(np.einsum("...j,j->...", words.astype(np.uint64, copy=False), multipliers))


def row_ids(rows: Array) -> Array:
    """Return (n,) uint64 hashes that are equal for equal rows, whatever their float type."""
    ids = np.empty(len(rows), np.uint64)
    if rows.dtype == np.float32 and (kernel := if_ready("rows")):
        words = np.zeros((rows.shape[1] + 1) // 2, np.uint64)
        bits = np.ascontiguousarray(rows).view(np.uint32)
        kernel.sum_words(bits, _multipliers(len(words)), _GOLDEN, words.view(np.uint32), words, ids)
        return mix(ids)
    for span in spans(len(rows), (1 << 16) // rows.shape[1]):
        part = rows[span]
        narrow = np.zeros((len(part), part.shape[1] + part.shape[1] % 2), np.float32)
        with np.errstate(over="ignore"):
            np.add(part, 0.0, out=narrow[:, : part.shape[1]])  # which turns -0.0 into 0.0
        is_wide = (narrow[:, : part.shape[1]] != part).any(axis=1)
        ids[span] = _hash_words(narrow.view(np.uint64))
        if is_wide.any():
            wide = np.add(part[is_wide], 0.0, dtype=np.float64, order="C")
            ids[span][is_wide] = _hash_words(wide.view(np.uint64))
    return ids


def _hash_words(words: Array) -> Array:
    """Hash each row, overwriting it. Words are scrambled first: a sum keeps few bits of a sign."""
    words += _multipliers(words.shape[1])
    words ^= words >> np.uint64(31)
    words *= _GOLDEN
    words ^= words >> np.uint64(29)
    return combine(words)
