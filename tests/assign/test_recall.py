"""The recall controller by itself, and then steering a sampler."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparklsh.assign.queries import Query
from sparklsh.assign.recall import Audit, RecallControl
from sparklsh.assign.signs.sampler import SignSampler
from sparklsh.search.nearest import NearestSearch
from tests.assign.watching import fit_watched
from tests.helpers import labels_of, surface, texts


def test_a_short_audit_fails_the_pass_and_lowers_the_aim_until_exact_is_asked_for():
    control, aims = RecallControl(0.99), []
    while not control.wants_exact:
        aims.append(control.aim())
        assert not control.review(Audit(0.985), overshoots=False)
    assert aims == pytest.approx([0.0055 / 2**n for n in range(5)])


def test_costly_misses_lower_the_aim_without_failing_the_pass():
    control = RecallControl(0.99)
    assert control.review(Audit(0.999, regret=0.02), overshoots=False)
    assert control.margin == 2


@pytest.mark.parametrize(
    ("recall", "overshoots", "margin"), [(1, False, 1), (1, True, 0.1), (0.996, True, 0.5)]
)
def test_room_to_spare_relaxes_the_margin_only_so_far(recall, overshoots, margin):
    control = RecallControl(0.99, margin=8)
    assert all(control.review(Audit(recall), overshoots=overshoots) for _ in range(20))
    assert control.margin == pytest.approx(margin)


def test_the_audit_is_sized_to_see_misses_but_not_to_be_a_second_pass():
    sizes = [RecallControl(t).audit_rows(n) for t, n in ((0.99, 1e6), (0.999, 1e6), (0.99, 16e3))]
    assert sizes == [4000, 40_000, 2000]
    assert RecallControl(1.0).wants_exact


def test_an_early_step_may_miss_more_but_the_next_may_not():
    control = RecallControl(0.99)
    assert control.review(Audit(0.9), overshoots=False, leniency=15)
    assert not control.review(Audit(0.9), overshoots=False)


@pytest.mark.slow
def test_a_pass_that_misses_too_much_is_repeated(caplog):
    def careless_at_first(task, blocks):
        if task.audit_round == 0:
            signs = replace(task.sampler.signs, probe_margin=0.0)
            sampler = SignSampler.of(
                task.sampler.components, signs, blocks[0].rows.dtype, task.mode
            )
            task = replace(task, sampler=sampler)
        return task(blocks)

    with caplog.at_level("INFO", "sparklsh"):
        _, totals = fit_watched(texts(8000), careless_at_first, k=200, max_iter=1, sampler="signs")
    assert "short of the target; repeating" in caplog.text
    assert totals.history[0]["recall"] >= 0.99


@pytest.mark.parametrize(
    ("sampler", "make"),
    [
        pytest.param("signs", texts, marks=[pytest.mark.oldest, pytest.mark.slow]),
        ("buckets", surface),
    ],
)
def test_the_target_holds_on_fresh_rows_when_few_distinct_rows_are_repeated(sampler, make):
    audited = []

    def run(task, blocks):
        results = list(task(blocks))
        audited.extend(len(each["audit"].keys) for each in results if "audit" in each)
        return results

    fitted, _ = fit_watched(np.tile(make(4000), (20, 1)), run, k=1500, max_iter=2, sampler=sampler)
    fresh = make(5000, seed=1)
    assert (
        np.mean(labels_of(fitted, fresh) == cdist(fresh, fitted.components.means).argmin(1)) >= 0.99
    )
    assert min(audited) > 800


@pytest.mark.parametrize("target", [0.85, 0.99])
def test_a_passs_reported_recall_is_that_of_an_exact_search_of_all_its_rows(target):
    agreeing = []

    def run(task, blocks):
        if task.updates:
            rows = np.vstack([block.rows for block in blocks])
            found = task.sampler.assign(Query(rows, "nearest", ranks=2))
            exact = NearestSearch(task.sampler.components.means).find(rows)
            agreeing.append(found.labels == exact)
        return task(blocks)

    rows = texts(34_000)
    options = {"k": 500, "max_iter": 1, "sampler": "signs", "target_recall": target}
    reported = fit_watched(rows, run, initial=rows[:500], **options)[1].history[0]["recall"]
    true = np.concatenate(agreeing)[: len(rows)].mean()
    assert target <= true < 1 - (1 - target) / 10
    assert reported == pytest.approx(true, abs=(1 - target) / 2)
