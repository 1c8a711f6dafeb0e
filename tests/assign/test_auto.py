from dataclasses import replace

import numpy as np
import pytest

from sparklsh.assign.auto import AutoPlanner
from sparklsh.assign.planner import Request, Step
from sparklsh.assign.recall import RecallControl
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData, census_of
from sparklsh.model.settings import Settings
from sparklsh.model.training import Training
from tests.helpers import fit_rows, surface, texts


@pytest.mark.parametrize(
    ("rows", "k", "chosen"),
    [
        (lambda: texts(30_000, 256, 3000), 4000, "signs"),
        (lambda: surface(120_000), 4000, "buckets"),
        (
            lambda: np.random.default_rng(0).standard_normal((150_000, 64), np.float32),
            2000,
            "exact",
        ),
    ],
)
def test_auto_takes_what_suits_the_data(rows, k, chosen):
    rows = rows()
    assert fit_rows(rows, initial=rows[:k], k=k, max_iter=1)[1].sampler == chosen


@pytest.mark.parametrize(("k", "chosen"), [(64, "exact"), (1000, "signs")])
def test_a_mixture_gets_shortlists_only_where_they_cost_less(k, chosen):
    rows = texts(12_000, 256, 3000)
    fitted, _ = fit_rows(rows, "diag", k=k, max_iter=1, sampler="exact")
    # The rows stand for a table that is large enough to be worth planning for.
    block = Block.of(rows)
    data = MemoryData(block, census=replace(census_of(block), rows=10**7))
    training = Training.of(data, block, fitted.space, Settings("diag", k=k))
    components = fitted.space.transform_components(fitted.components)
    request = Request(training, components, Step(1, "sample"), RecallControl(0.99))
    assert request.is_worth_planning
    assert AutoPlanner().sampler(request).name == chosen
