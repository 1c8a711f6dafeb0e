"""No cluster of a fitted model is empty, while distinct rows are left."""

from dataclasses import replace

import numpy as np
import pytest

from tests.helpers import Tape, blobs, fit_rows, labels_of


def assert_all_have_rows(fitted, totals, rows):
    counts = np.bincount(labels_of(fitted, rows), minlength=fitted.components.k)
    assert totals.sizes == counts.tolist()
    assert counts.min() > 0


@pytest.mark.parametrize("sampler", ["auto", "signs", "buckets"])
def test_centres_that_the_last_pass_leaves_empty_get_rows_and_others_keep_their_numbers(sampler):
    rows, labels = blobs(3, 200, 8)
    own = np.stack([rows[labels == c].mean(axis=0) for c in range(3)])
    start = np.vstack([own, 1e3 + rows[:20]])
    fitted, totals = fit_rows(rows, initial=start, k=23, max_iter=1, sampler=sampler)
    assert_all_have_rows(fitted, totals, rows)
    assert fitted.components.k == 23
    for c in range(3):
        assert set(labels[labels_of(fitted, rows) == c]) == {c}


@pytest.mark.parametrize("family", ["full", "diag", "spherical", "lowrank"])
def test_a_component_that_another_hides_gets_a_row(family):
    rows = blobs(2, 300, 3)[0]
    start = fit_rows(rows, family, k=2)[0].components.take(np.array([0, 1, 0]))
    start = replace(start, weights=np.array([0.4, 0.5, 0.1]))
    options = {"initial": start, "k": 3, "sampled": False}
    hidden = fit_rows(rows, family, max_iter=0, **options)[1]
    fitted, totals = fit_rows(rows, family, max_iter=2, **options)
    assert hidden.sizes == [300, 300, 0]
    assert_all_have_rows(fitted, totals, rows)
    assert totals.sizes[1] >= 295
    assert totals.objective > hidden.objective - 0.02 * len(rows)


@pytest.mark.parametrize("family", ["centres", "full"])
def test_an_inferred_k_does_not_count_a_cluster_of_no_rows(family):
    rows, tape = blobs(3, 100)[0], Tape()
    fit_rows(rows, family, checkpoints=tape)
    # The fit resumes after its last pass, with a fourth component that the first one hides.
    state = Tape(tape.saved[-1]).load()
    four = state.components.take(np.array([0, 1, 2, 0]))
    state.components = replace(four, weights=np.array([0.3, 0.3, 0.3, 0.1]))
    tape.save(state)
    fitted, totals = fit_rows(rows, family, checkpoints=Tape(tape.saved[-1]))
    assert totals.sizes == [100] * 3
    assert_all_have_rows(fitted, totals, rows)
