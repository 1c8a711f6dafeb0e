"""The recall controller by itself, and then steering a sampler."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sparklsh.assign.recall import Audit, RecallControl
from sparklsh.assign.signs.planner import SignPlanner
from sparklsh.assign.signs.sampler import SignSampler
from tests.helpers import fit_rows, labels_of, surface, texts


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


@pytest.mark.slow
def test_a_pass_that_misses_too_much_is_repeated(monkeypatch, caplog):
    plan = SignPlanner._planned

    def careless_at_first(self, request):
        sampler = plan(self, request)
        if not request.control.audits:
            sampler.search.index = replace(sampler.search.index, reach=0.0)
        return sampler

    monkeypatch.setattr(SignPlanner, "_planned", careless_at_first)
    with caplog.at_level("INFO", "sparklsh"):
        _, totals = fit_rows(texts(8000), k=200, max_iter=1, sampler="signs")
    assert "short of the target; repeating" in caplog.text
    assert totals.history[0]["recall"] >= 0.99


@pytest.mark.parametrize(("sampler", "make"), [("signs", texts), ("buckets", surface)])
def test_the_target_holds_on_fresh_rows_when_few_distinct_rows_are_repeated(
    sampler, make, monkeypatch
):
    audited = []
    monkeypatch.setattr(
        "sparklsh.assign.result.PassResult.audit",
        property(lambda result: audited.append(len(result.aggregates["audit"].keys)) or Audit()),
    )
    fitted, _ = fit_rows(np.tile(make(4000), (20, 1)), k=1500, max_iter=2, sampler=sampler)
    fresh = make(5000, seed=1)
    assert (
        np.mean(labels_of(fitted, fresh) == cdist(fresh, fitted.components.means).argmin(1)) >= 0.99
    )
    assert min(audited) > 800


@pytest.mark.parametrize("target", [0.85, 0.99])
def test_a_passs_reported_recall_is_that_of_an_exact_search_of_all_its_rows(target, monkeypatch):
    agreeing, assign = [], SignSampler.assign

    def checked(self, query):
        found = assign(self, query)
        agreeing.append(found.labels == cdist(query.rows, self.components.means).argmin(axis=1))
        return found

    monkeypatch.setattr(SignSampler, "assign", checked)
    rows = texts(34_000)
    options = {"k": 500, "max_iter": 1, "sampler": "signs", "target_recall": target}
    reported = fit_rows(rows, initial=rows[:500], **options)[1].history[0]["recall"]
    true = np.concatenate(agreeing)[: len(rows)].mean()
    assert target <= true < 1 - (1 - target) / 10
    assert reported == pytest.approx(true, abs=(1 - target) / 2)
