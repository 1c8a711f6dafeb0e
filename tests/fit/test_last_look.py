"""A large fit of k-means ends without a last look, unless its last pass leaves doubt."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparklsh.fit.stages import fit
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData
from sparklsh.model.settings import Settings
from tests.helpers import Tape, blobs, labels_of, surface, texts, with_counts


def fit_uncounted(rows, checkpoints=None, **options):
    return fit(MemoryData(Block.of(rows)), Settings(**options), None, checkpoints)


def test_the_last_pass_numbers_the_clusters_and_counting_gives_the_labellers_figures():
    rows = texts(34_000)
    fitted, estimates = fit_uncounted(rows, k=600, max_iter=2, sampler="signs")
    assert estimates.is_estimate
    assert estimates.sizes == sorted(estimates.sizes, reverse=True)

    totals, labels = with_counts(fitted, estimates, rows)[1], labels_of(fitted, rows)
    distances = cdist(rows, fitted.components.means, "sqeuclidean")
    recall = np.mean(labels == distances.argmin(axis=1))
    assert totals.sizes == np.bincount(labels).tolist()
    assert np.corrcoef(totals.sizes, estimates.sizes)[0, 1] > 0.9
    assert totals.objective == pytest.approx(distances[np.arange(len(rows)), labels].sum(), 1e-5)
    assert totals.recall == pytest.approx(recall, abs=0.003)
    assert recall >= 0.99


@pytest.mark.parametrize(
    ("count", "options"),
    [(20_000, {}), (34_000, {"max_size_ratio": 2.0}), (34_000, {"family_name": "spherical"})],
)
def test_a_small_table_bounded_sizes_and_a_mixture_get_their_last_look(count, options):
    assert not fit_uncounted(texts(count), k=2, max_iter=2, **options)[1].is_estimate


def test_a_fit_that_leaves_rows_unread_gets_its_last_look_and_one_of_nearly_all_reads_them():
    rows = blobs(4, 200_000, 4)[0].astype(np.float32)
    partly, wholly = (fit_uncounted(some, k=4)[1] for some in (rows, rows[:600_000]))
    assert partly.history[-1]["share"] < 1
    assert not partly.is_estimate
    assert wholly.history[-1]["share"] == 1
    assert wholly.is_estimate


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows_of", "max_iter", "needs_look"),
    [(lambda: texts(34_000, words=5000), 1, False), (lambda: surface(66_000), 20, True)],
    ids=["split late", "crowded"],
)
def test_no_cluster_is_empty_at_eight_rows_a_centre(rows_of, max_iter, needs_look):
    rows = rows_of()
    fitted, totals = fit_uncounted(rows, k=len(rows) // 8, max_iter=max_iter)
    assert len(np.unique(labels_of(fitted, rows))) == len(rows) // 8
    assert totals.is_estimate != needs_look


def test_a_fit_that_resumes_in_its_last_pass_ends_as_it_would_have():
    rows, tape = texts(50_000), Tape()
    rows[:40] *= 3  # far rows, which the checkpoint must keep
    options = {"k": 100, "max_iter": 1}
    fitted, totals = fit_uncounted(rows, tape, **options)
    assert Tape(tape.saved[-2]).load().last_pass.far_rows
    again, its_totals = fit_uncounted(rows, Tape(tape.saved[-2]), **options)
    np.testing.assert_array_equal(again.components.means, fitted.components.means)
    assert (its_totals.sizes, its_totals.is_estimate) == (totals.sizes, totals.is_estimate)
