import numpy as np
import pytest

from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.folds import FOLD_EDGES, WHOLE, HashRange
from sparklsh.model.rows.rounding import (
    in_bytes,
    in_floats,
    is_too_fine_for_bytes,
    noise_variance,
    thresholds,
)
from sparklsh.search.kernels import tuned


def test_rounded_rows_are_small_unbiased_and_lose_no_outlier():
    rows = np.random.default_rng(0).standard_normal((20_000, 8), np.float32)
    rows[:, 0], rows[7, 1], rows[9] = 0.3, 1e6, 0
    packed = in_bytes(Block.of(rows))
    back = in_floats(Block.from_bytes(packed.to_bytes())).rows
    assert packed.rows.nbytes == 12 * len(rows)
    assert (back[7, 1], back[9].any()) == (pytest.approx(1e6), False)
    assert back[10:, 0].mean(dtype=float) == pytest.approx(0.3, abs=3e-4)
    assert (back - rows)[10:].var() < noise_variance(np.abs(rows[10:]).max())


@pytest.mark.parametrize(("part", "count"), [(WHOLE, 5), (HashRange(0, 0.28125), 16), (WHOLE, 300)])
def test_the_pieces_of_a_part_cover_it_once_and_about_evenly(part, count):
    pieces = [part.piece(number, count) for number in range(count)]
    assert [piece.high for piece in pieces] == [part.high, *(piece.low for piece in pieces[:-1])]
    assert pieces[-1].low == 0
    assert all(0.4 < piece.share * count / part.share < 1.6 for piece in pieces)
    assert all(
        FOLD_EDGES[p.folds.start] <= p.low < p.high <= FOLD_EDGES[p.folds.stop] for p in pieces
    )


@pytest.mark.parametrize("width", [1, 33, 256])
def test_the_kernels_hash_and_round_as_numpy_does(width):
    pytest.importorskip("numba")
    assert tuned("rows")
    rows = np.random.default_rng(width).standard_normal((50, width), np.float32)
    rows[0], rows[1], rows[2, 0] = 0.0, -0.0, 1e30
    block = Block.of(rows)
    assert block.ids.tolist() == Block.of(rows.astype(np.float64)).ids.tolist()
    assert block.ids[0] == block.ids[1]
    scales = np.abs(rows).max(axis=1, keepdims=True) / np.float32(127)
    factors = 1 / np.maximum(scales, np.finfo(np.float32).tiny)
    steps = np.floor(rows * factors + thresholds(block.ids, "bytes")[:, None])
    np.testing.assert_array_equal(in_floats(in_bytes(block)).rows, steps * scales)


def test_an_offset_or_a_few_huge_values_are_too_fine_for_bytes():
    rows = np.random.default_rng(0).standard_normal((500, 64))
    spiked = rows.copy()
    spiked[7, 3] = 1000
    assert not is_too_fine_for_bytes(rows, cosine=False)
    assert not is_too_fine_for_bytes(rows * 1e140, cosine=False)
    assert is_too_fine_for_bytes(rows + 1000, cosine=False)
    assert is_too_fine_for_bytes(spiked, cosine=False)
    assert not is_too_fine_for_bytes(rows * np.geomspace(1, 1e6, 500)[:, None], cosine=True)
