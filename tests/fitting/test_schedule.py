import numpy as np
from sklearn.metrics import adjusted_rand_score

from tests.helpers import Tape, blobs, fit_rows, labels_of, surface, texts


def test_more_mini_batches_than_rows_do_no_harm():
    rows, labels = blobs(3, 10)
    assert (
        adjusted_rand_score(labels, labels_of(fit_rows(rows, k=3, mini_batches=50)[0], rows)) == 1
    )


def test_a_resumed_or_reordered_fit_ends_the_same():
    rows, tape = texts(34_000), Tape()
    options = {"k": 300, "max_iter": 3, "sampler": "signs", "mini_batches": 3}
    whole = fit_rows(rows, checkpoints=tape, **options)[0].components.means
    for again in (
        fit_rows(rows, checkpoints=Tape(tape.saved[0]), **options),
        fit_rows(rows[::-1].copy(), **options),
    ):
        np.testing.assert_array_equal(again[0].components.means, whole)


def test_a_fit_says_whether_it_converged_and_stops_early_on_large_data():
    rows = surface(70_000)
    default, tight, endless = (
        fit_rows(rows, k=30, **options)[1] for options in ({}, {"stop_early": False}, {"tol": 0})
    )
    assert (default.converged, tight.converged, endless.converged) == (True, False, False)
    assert len(default.history) < len(tight.history) == len(endless.history) == 20
    assert default.objective < 1.02 * endless.objective
