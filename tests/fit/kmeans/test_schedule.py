import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from sparklsh.fit.kmeans.schedule import KMeansSchedule
from sparklsh.fit.state import Outcome, is_negligible
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData
from sparklsh.model.settings import Settings
from sparklsh.model.space import Space
from sparklsh.model.training import Training
from tests.helpers import Tape, blobs, fit_rows, labels_of, surface, texts


def test_more_mini_batches_than_rows_do_no_harm():
    rows, labels = blobs(3, 10)
    assert (
        adjusted_rand_score(labels, labels_of(fit_rows(rows, k=3, mini_batches=50)[0], rows)) == 1
    )


@pytest.mark.slow
def test_a_resumed_or_reordered_fit_ends_the_same():
    rows, tape = texts(34_000), Tape()
    options = {"k": 300, "max_iter": 3, "sampler": "signs", "mini_batches": 3}
    whole = fit_rows(rows, checkpoints=tape, **options)[0].components.means
    for again in (
        fit_rows(rows, checkpoints=Tape(tape.saved[0]), **options),
        fit_rows(rows[::-1].copy(), **options),
    ):
        np.testing.assert_array_equal(again[0].components.means, whole)


@pytest.mark.oldest
@pytest.mark.slow
def test_a_fit_says_whether_it_converged_and_stops_early_on_large_data():
    rows = surface(70_000)
    default, tight, endless = (
        fit_rows(rows, k=30, **options)[1] for options in ({}, {"stop_early": False}, {"tol": 0})
    )
    assert (default.converged, tight.converged, endless.converged) == (True, False, False)
    assert len(default.history) < len(tight.history) == len(endless.history) == 20
    assert default.objective < 1.02 * endless.objective


@pytest.mark.oldest
@pytest.mark.slow
def test_a_default_fit_stops_inside_a_pass_and_still_finds_a_rare_far_cluster():
    rows, labels = blobs(3, 300_000, 3)
    rows = np.vstack([rows, 500 + rows[labels == 0][:3]]).astype(np.float32)
    default, endless = (fit_rows(rows, k=4, max_iter=2, tol=tol)[1] for tol in (1e-4, 0))
    assert (len(default.history), default.converged) == (1, True)
    assert default.history[0]["share"] < 0.7
    assert default.sizes == endless.sizes == [300_000] * 3 + [3]
    assert [record["share"] for record in endless.history] == [1, 1]


def test_a_cost_that_rises_is_no_convergence():
    def outcome(cost):
        return Outcome("exact", "nearest", 3, 1, 70_000, cost, 0, 1, 3, 0)

    gains = [outcome(later).gain_over(outcome(100), 32) for later in (99, 99.99, 101)]
    assert list(map(is_negligible, gains)) == [False, True, False]


@pytest.mark.parametrize(("max_iter", "leniencies"), [(1, [15] * 5), (2, [15] * 8 + [5] * 8)])
def test_mini_batches_may_miss_more_than_transform_and_one_pass_is_short(max_iter, leniencies):
    rows = np.random.default_rng(0).standard_normal((140_000, 16), np.float32)
    settings = Settings(k=500, max_iter=max_iter)
    space = Space.choose(rows[:1000], len(rows), float(np.abs(rows).max()), settings)
    training = Training.of(MemoryData(Block.of(rows)), Block.of(rows[:1000]), space, settings)
    schedule = KMeansSchedule.of(training, 500)
    steps = [schedule.step(n, m) for n in range(schedule.passes) for m in range(schedule.batches)]
    assert [step.leniency for step in steps] == leniencies
    assert sum(step.part.share for step in steps) == pytest.approx(max_iter)
    assert schedule.step(max_iter, 0).leniency == 1  # a pass of Lloyd's
