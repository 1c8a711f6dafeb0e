import numpy as np
import pytest

from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.folds import FOLD_EDGES, WHOLE, HashRange
from sparklsh.model.rows.rounding import in_bytes, in_floats, noise_variance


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
