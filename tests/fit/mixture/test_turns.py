"""Halves of the rows that take turns, where a low-rank model has more parameters than rows."""

import numpy as np
import pytest

from tests.helpers import Tape, fit_rows, labels_of, texts

OPTIONS = {"k": 300, "rank": 6}


@pytest.fixture(scope="module")
def rows():
    return texts(34_000, words=2000)


@pytest.mark.slow
def test_turns_make_new_rows_likelier_than_whole_passes_do(rows, monkeypatch):
    fresh = texts(3000, words=2000, seed=1)
    fitted, totals = fit_rows(rows, "lowrank", **OPTIONS)
    assert (len(totals.history), totals.converged) == (5, True)
    assert min(totals.history[-1]["recall"], totals.recall) >= 0.99
    monkeypatch.setattr("sparklsh.fit.mixture.schedule._early_passes", lambda *_: 0)
    whole, _ = fit_rows(rows, "lowrank", max_iter=5, **OPTIONS)
    gains = fitted.assign(fresh, "best")[1] - whole.assign(fresh, "best")[1]
    assert gains.mean() > 2 * gains.std() / len(gains) ** 0.5


def test_far_rows_that_lie_in_one_half_keep_their_component(rows):
    far = 12 * np.eye(64, dtype=np.float32)[:6]
    fitted, totals = fit_rows(np.vstack([rows, far]), "lowrank", max_iter=3, **OPTIONS)
    assert [totals.sizes[label] for label in labels_of(fitted, far)] == [1] * 6


def test_a_fit_resumed_between_the_halves_ends_the_same(rows):
    tape = Tape()
    whole, _ = fit_rows(rows, "lowrank", checkpoints=tape, max_iter=2, **OPTIONS)
    resumed, _ = fit_rows(rows, "lowrank", checkpoints=Tape(tape.saved[-3]), max_iter=2, **OPTIONS)
    np.testing.assert_array_equal(resumed.components.covariances, whole.components.covariances)
