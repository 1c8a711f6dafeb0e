import numpy as np
import pytest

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
def test_a_mixture_gets_shortlists_only_where_they_cost_less(k, chosen, monkeypatch):
    monkeypatch.setattr("sparklsh.costs.PLANNING", 0)
    assert fit_rows(texts(20_000, 256, 3000), "diag", k=k, max_iter=2)[1].sampler == chosen
