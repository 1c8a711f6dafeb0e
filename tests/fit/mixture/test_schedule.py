"""The phases of EM, and when it stops."""

import numpy as np
import pytest

from sparklsh.saved import archive
from tests.helpers import Tape, blobs, fit_rows, labels_of, texts

# This model has more parameters than there are rows, so its early passes read halves in turn.
LOW_RANK = {"family": "lowrank", "k": 300, "rank": 6}
FAR = 12 * np.eye(64, dtype=np.float32)[:6]


@pytest.fixture(scope="module")
def rows():
    return texts(34_000, words=2000)


@pytest.fixture(scope="module")
def short_fit(rows):
    """Return the model, the totals and the checkpoints of three passes over some far rows too."""
    tape = Tape()
    fitted, totals = fit_rows(np.vstack([rows, FAR]), checkpoints=tape, max_iter=3, **LOW_RANK)
    return fitted, totals, tape.saved


def test_rows_draw_first_and_the_fit_converges_only_on_soft_passes():
    tape = Tape()
    totals = fit_rows(blobs(3, 100, gap=3)[0], "full", k=3, checkpoints=tape)[1]
    states = [archive.loads(saved, "the tape")["state"] for saved in tape.saved]
    modes = [state.history.previous.mode for state in states]
    draws = modes.count("sample")
    assert totals.converged
    assert 2 <= draws < len(modes)
    assert modes[draws:] == ["soft"] * (len(modes) - draws)


@pytest.mark.slow
def test_halves_in_turn_make_new_rows_likelier_than_whole_passes_do(rows):
    fresh = texts(3000, words=2000, seed=1)
    fitted, totals = fit_rows(rows, **LOW_RANK)
    assert (len(totals.history), totals.converged) == (5, True)
    assert min(totals.history[-1]["recall"], totals.recall) >= 0.99
    whole, _ = fit_rows(rows, sampler="exact", max_iter=5, **LOW_RANK)  # it has no early passes
    gains = fitted.assign(fresh, "best")[1] - whole.assign(fresh, "best")[1]
    assert gains.mean() > 2 * gains.std() / len(gains) ** 0.5


def test_far_rows_that_lie_in_one_half_keep_their_component(short_fit):
    fitted, totals, _ = short_fit
    assert [totals.sizes[label] for label in labels_of(fitted, FAR)] == [1] * 6


def test_a_fit_resumed_between_the_halves_ends_the_same(rows, short_fit):
    whole, _, saved = short_fit
    tape = Tape(saved[-3])
    assert len(tape.load().history.current) == 1
    resumed, _ = fit_rows(np.vstack([rows, FAR]), checkpoints=tape, max_iter=3, **LOW_RANK)
    np.testing.assert_array_equal(resumed.components.covariances, whole.components.covariances)
