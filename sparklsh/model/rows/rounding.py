"""Rows are quantised to one byte a value, which is how they are cached while a fit iterates.

Each row has a scale of its own, in four more bytes. So rounding a row needs nothing but the row.
"""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import Block, directions, largest_value
from sparklsh.search.hashing.content import salt, uniforms
from sparklsh.search.kernels import if_ready

_NOISE = 1 / 6  # the variance that stochastic rounding adds, in squared steps
TOLERATED_NOISE = 0.01  # bytes may blur a row by this share of the variance within clusters
_MOST_STEPS = 127  # the largest value of a signed byte
_SCALE_BYTES = 4  # a scale is a float32
_TILE_VALUES = 1 << 16  # so many values stay in cache


def noise_variance(largest: float) -> float:
    """Return the most variance that rounding adds to a value, if none exceeds `largest`."""
    return _NOISE * (largest / _MOST_STEPS) ** 2


def is_too_fine_for_bytes(rows: Array, cosine: bool) -> bool:
    """Say whether bytes would blur these (n, d) rows too much, even as one single cluster."""
    rows = directions(rows) if cosine else rows
    largest = largest_value(rows, cosine=False)
    # In units of the largest value, so that no square overflows.
    variance = (rows / (largest or 1)).var(axis=0).mean()
    return bool(noise_variance(1) > TOLERATED_NOISE * variance)


def thresholds(ids: Array, purpose: str) -> Array:
    """Return (n,) a uniform u for each row. Rounding to floor(x + u) leaves means unbiased."""
    # They stay clear of 0 and 1, so that a whole number is never changed.
    return (0.001 + 0.998 * uniforms(ids, salt(purpose))).astype(np.float32)


def in_bytes(block: Block) -> Block:
    """Quantise (n, d) rows to (n, d + 4) int8: the values in steps, and then the step's size."""
    if block.rows.dtype == np.int8:
        return block
    count, width = block.rows.shape
    packed = np.empty((count, width + _SCALE_BYTES), np.int8)
    offsets = thresholds(block.ids, "bytes")
    # Rows beyond float32's range come out as nonsense, and no fit of them asks for bytes.
    with np.errstate(all="ignore"):
        rows = np.ascontiguousarray(block.rows, np.float32)
        scales = _largest_magnitudes(rows) / np.float32(_MOST_STEPS)
        packed[:, width:] = scales[:, None].view(np.int8)
        if kernel := if_ready("rows"):
            kernel.to_steps(rows, scales, offsets, packed)
        else:
            factors = 1 / np.maximum(scales, np.finfo(np.float32).tiny)
            for span in spans(count, _TILE_VALUES // width):
                steps = rows[span] * factors[span, None]
                steps += offsets[span, None]
                packed[span, :width] = np.floor(steps, out=steps)
    return replace(block, rows=packed)


def _largest_magnitudes(rows: Array) -> Array:
    largest = np.empty(len(rows), np.float32)
    if kernel := if_ready("rows"):
        kernel.largest_magnitudes(rows.view(np.uint32), largest.view(np.uint32))
    else:
        for span in spans(len(rows), _TILE_VALUES // rows.shape[1]):
            largest[span] = np.abs(rows[span]).max(axis=1)
    return largest


def in_floats(block: Block) -> Block:
    """Turn quantised rows back into (n, d) float32. Other rows stay as they are."""
    if block.rows.dtype != np.int8:
        return block
    scales = np.ascontiguousarray(block.rows[:, -_SCALE_BYTES:]).view(np.float32)[:, 0]
    if kernel := if_ready("rows"):
        rows = np.empty((len(block), block.rows.shape[1] - _SCALE_BYTES), np.float32)
        kernel.from_steps(np.ascontiguousarray(block.rows), scales, rows)
    else:
        rows = block.rows[:, :-_SCALE_BYTES].astype(np.float32)
        rows *= scales[:, None]
    return replace(block, rows=rows)
