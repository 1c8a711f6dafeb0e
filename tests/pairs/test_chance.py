"""Which thresholds are refused, as within the reach of unrelated rows."""

import numpy as np
import pytest

from sparklsh.errors import InputError
from sparklsh.pairs.chance import check_threshold
from tests.helpers import texts

ROWS = 400


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def sharing(cosine, count=ROWS):
    """Unrelated rows with about this cosine, as models like e5 give them."""
    return cosine**0.5 * noise(384, seed=1) + (1 - cosine) ** 0.5 * noise(count, 384)


def copies(originals, strays=0, spread=0.02):
    rows = np.resize(originals, (ROWS - strays, originals.shape[1]))
    rows = rows + spread * noise(*rows.shape, seed=2)
    return np.vstack([rows, noise(strays, rows.shape[1], seed=3)])


UNSIGNED = np.round(128 + 30 * noise(ROWS, 256)).clip(0, 255)
ON_SUBJECTS = 0.6 * np.resize(noise(20, 256, seed=1), (ROWS, 256)) + 0.8 * noise(ROWS, 256)
PACKED = np.packbits(noise(ROWS, 384) > 0, axis=1).astype(float)
ANGLES = np.radians(20 * np.arange(10))

REFUSED = {
    "unsigned bytes": (UNSIGNED, 500, 0.9),
    "unsigned bytes, just under the threshold": (UNSIGNED, 500, 0.96),
    "unsigned bytes with strays": (np.vstack([UNSIGNED[3:], np.eye(3, 256)]), 500, 0.9),
    "unsigned bytes with copies": (np.vstack([UNSIGNED[:200], UNSIGNED[:200] + 1]), 500, 0.9),
    "unsigned bytes on a few subjects": (np.round(128 + 30 * ON_SUBJECTS), 500, 0.97),
    "many packed bits": (PACKED, 10**6, 0.9),
    "few packed bits": (PACKED[:, :16], 500, 0.9),
    "years and stars": ([2000, 3] + [10, 1] * noise(ROWS, 2), 500, 0.99),
    "features with an offset": (10 + noise(ROWS, 32), 500, 0.9),
    "e5 at a low threshold": (sharing(0.8), 500, 0.8),
    "e5 at a very low threshold": (sharing(0.8), 500, 0.6),
}
ALLOWED = {
    "embeddings": (texts(ROWS, d=256, words=5000), 10**9, 0.8),
    "centred bytes": (UNSIGNED - 128, 10**9, 0.9),
    "unsigned bytes at a strict threshold": (UNSIGNED, 10**9, 0.995),
    "e5 at 0.9": (sharing(0.78), 10**6, 0.9),
    "e5 at 0.95": (sharing(0.85), 10**9, 0.95),
    "e5 on a few subjects": (0.75**0.5 * noise(256, seed=4) + 0.5 * ON_SUBJECTS, 10**6, 0.9),
    "copies of one row": (copies(noise(1, 64)), 10**6, 0.9),
    "copies of one positive row, and some others": (copies(np.ones((1, 64)), 20), 10**6, 0.9),
    "a loose crowd, and some others": (copies(noise(1, 64), 100, 0.3), 10**6, 0.9),
    "copies of two rows": (copies(noise(2, 64)), 10**6, 0.9),
    "copies of three rows of e5": (copies(sharing(0.8, 3)), 10**6, 0.9),
    "copies of five rows of bytes": (copies(PACKED[:5], spread=1), 10**6, 0.9),
    "a tiny table": (1 + 0.01 * noise(5, 8), 5, 0.9),
    "ten on a circle": (np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]), 10, 0.9),
    "two dimensions": (noise(ROWS, 2), 10**6, 0.9),
    "five dimensions": (noise(ROWS, 5), 10**6, 0.9),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_threshold_that_unrelated_rows_reach_is_refused_with_the_remedy(name):
    with pytest.raises(InputError, match=r"unrelated rows.*subtract 128.*checkThreshold=False"):
        check_threshold(*REFUSED[name])


@pytest.mark.parametrize("name", ALLOWED)
def test_true_copies_and_fitting_thresholds_are_not_refused(name):
    check_threshold(*ALLOWED[name])
