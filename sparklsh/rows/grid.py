"""Rounding rows to whole steps while iterating, so that they travel as one or two bytes a value."""

import math
from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array, spans
from sparklsh.hashing.content import salt, uniforms
from sparklsh.rows.blocks import Block

_FITTING_ROWS = 0.99  # the others travel in a wider type
_NOISE = 1 / 6  # the variance that rounding adds, in squared steps
_STEP_BITS = 4  # so few that every multiple of the step is exact in float32
_TILE_VALUES = 1 << 16  # stay in cache


def choose_step(rows: Array, tolerated_variance: float) -> float:
    """The finest step at which rows like these fit one byte, or else two; 0 if both blur them."""
    reach = float(np.quantile(np.abs(rows).max(axis=1), _FITTING_ROWS))
    for kind in (np.int8, np.int16):
        fraction, exponent = math.frexp(reach / (np.iinfo(kind).max - 1))
        step = math.ldexp(math.ceil(fraction * 2**_STEP_BITS), exponent - _STEP_BITS)
        if _NOISE * step**2 <= tolerated_variance:
            return step
    return 0.0


def in_steps(block: Block, step: float) -> Array:
    """Each row rounds at a threshold of its own, so that means of many rows are not biased."""
    # Short of 0 and 1, so that a value that is on the grid stays where it is.
    thresholds = (0.001 + 0.998 * uniforms(block.ids, salt("rounding"))).astype(block.rows.dtype)
    steps = np.empty_like(block.rows)
    for span in spans(len(steps), _TILE_VALUES // steps.shape[1]):
        part = np.multiply(block.rows[span], 1 / step, out=steps[span])
        part += thresholds[span, None]
        np.floor(part, out=part)
    return steps


def narrow_blocks(block: Block, step: float) -> list[Block]:
    """The rows in steps: most of them in the narrowest type that will do, and the rest."""
    steps = replace(block, rows=in_steps(block, step))
    reaches = np.maximum(steps.rows.max(axis=1), -steps.rows.min(axis=1))
    for kind in (np.int8, np.int16):
        fits = reaches <= np.iinfo(kind).max
        if fits.mean() > 0.5:
            most = steps if fits.all() else steps.take(np.flatnonzero(fits))
            rest = [] if fits.all() else [steps.take(np.flatnonzero(~fits))]
            return [replace(most, rows=most.rows.astype(kind)), *rest]
    return [steps]


def from_steps(block: Block, step: float) -> Block:
    return replace(block, rows=np.multiply(block.rows, np.float32(step), dtype=np.float32))


def on_grid(block: Block, step: float) -> Block:
    rows = in_steps(block, step)
    rows *= np.float32(step)
    return replace(block, rows=rows)
