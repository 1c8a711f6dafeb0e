import numpy as np
import pytest

from sparklsh.rows.blocks import Block
from sparklsh.rows.grid import choose_step, from_steps, narrow_blocks


def test_rounded_rows_are_small_unbiased_and_lose_no_outlier():
    rows = np.random.default_rng(0).standard_normal((20_000, 8), np.float32)
    rows[:, 0], rows[7, 1] = 0.3, 1e6
    step = choose_step(rows, 1e-3)
    most, rest = narrow_blocks(Block.of(rows), step)
    assert (most.rows.dtype, choose_step(rows, 1e-12)) == (np.int8, 0)
    assert from_steps(most, step).rows[:, 0].mean(dtype=float) == pytest.approx(0.3, abs=step / 50)
    assert from_steps(rest, step).rows.max() == pytest.approx(1e6)
