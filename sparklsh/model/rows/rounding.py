"""Rows as a byte a value, which is how they are cached while a fit iterates.

Each row has a scale of its own, in four more bytes. So rounding a row needs nothing but the row.
"""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import Block
from sparklsh.search.hashing.content import salt, uniforms

NOISE = 1 / 6  # the variance that rounding adds, in squared steps
_MOST_STEPS = 127  # that a signed byte holds
_SCALE_BYTES = 4  # a float32
_TILE_VALUES = 1 << 16  # stay in cache


def noise_variance(largest: float) -> float:
    """The most that rounding adds to a value's variance, if none is larger than this."""
    return NOISE * (largest / _MOST_STEPS) ** 2


def thresholds(ids: Array, purpose: str) -> Array:
    """Each row rounds up at a threshold of its own, so that means of many rows are not biased."""
    # Short of 0 and 1, so that a whole number stays as it is.
    return (0.001 + 0.998 * uniforms(ids, salt(purpose))).astype(np.float32)


def in_bytes(block: Block) -> Block:
    if block.rows.dtype == np.int8:
        return block
    count, width = block.rows.shape
    packed, ups = np.empty((count, width + _SCALE_BYTES), np.int8), thresholds(block.ids, "bytes")
    # Rows beyond float32's range come out as nonsense, and no fit of them asks for bytes.
    with np.errstate(all="ignore"):
        for span in spans(count, _TILE_VALUES // width):
            rows = block.rows[span].astype(np.float32, copy=False)
            scales = np.abs(rows).max(axis=1, keepdims=True) / np.float32(_MOST_STEPS)
            steps = rows * (1 / np.maximum(scales, np.finfo(np.float32).tiny))
            steps += ups[span, None]
            packed[span, :width] = np.floor(steps, out=steps)
            packed[span, width:] = scales.view(np.int8)
    return replace(block, rows=packed)


def in_floats(block: Block) -> Block:
    if block.rows.dtype != np.int8:
        return block
    rows = block.rows[:, :-_SCALE_BYTES].astype(np.float32)
    rows *= np.ascontiguousarray(block.rows[:, -_SCALE_BYTES:]).view(np.float32)
    return replace(block, rows=rows)
