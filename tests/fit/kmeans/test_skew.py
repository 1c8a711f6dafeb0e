"""Skewed weights, repeated rows and wild rows, in tables large enough for mini-batches."""

import numpy as np
import pytest
from sklearn.cluster import KMeans

from sparklsh.arrays import group_means
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import census_of
from tests.helpers import fit_rows, labels_of

slow = pytest.mark.slow


class StepCounter:
    """Checkpoints that only count, since each step saves one."""

    steps = 0

    def load(self):
        return None

    def save(self, state):
        self.steps += 1


def gaussians(count, n, d, rng):
    labels, centres = rng.integers(0, count, n), 4 * rng.standard_normal((count, d), np.float32)
    return centres[labels] + rng.standard_normal((n, d), np.float32), labels


def skewed_weights(kind, n, heavy, rng):
    is_heavy = np.arange(n) < heavy
    return {
        "heavy": np.where(is_heavy, 1e5, 1),
        "few heavy": np.where(np.arange(n) < 3, 1e7, 1),
        "slightly heavy": np.where(is_heavy, 30.0, 1),
        "repeated": np.where(is_heavy, 300.0, 1),
        "slightly repeated": np.where(is_heavy, 30.0, 1),
        "pareto": 1 + rng.pareto(0.8, n),
        "lognormal": rng.lognormal(0, 1.5, n),
    }[kind]


MILD = ("slightly heavy", "slightly repeated", "lognormal")
SEVERE = ("heavy", "few heavy", "repeated", "pareto")


@pytest.mark.parametrize(
    ("kind", "k", "seed"),
    [(kind, 60, 0) for kind in ("heavy", "repeated", "pareto", "lognormal")]
    + [pytest.param(kind, 500, seed, marks=slow) for seed, kind in enumerate(MILD + SEVERE)],
)
def test_skewed_rows_cost_no_more_than_in_scikit_learn(kind, k, seed):
    rng = np.random.default_rng(seed)
    rows = gaussians(k // 5, 70_000, 32, rng)[0]
    weights = skewed_weights(kind, len(rows), 3 * k // 5, rng)
    expected = KMeans(k, n_init=1, max_iter=20, random_state=seed).fit(rows, sample_weight=weights)

    even, skewed = StepCounter(), StepCounter()
    options = {"k": k, "seed": seed, "random_start": k < 256}  # as at any larger k
    fit_rows(rows, checkpoints=even, max_iter=1, **options)
    if "repeated" in kind:
        rows, weights = np.repeat(rows, weights.astype(int), axis=0), None
    fitted, totals = fit_rows(rows, weights=weights, checkpoints=skewed, **options)

    # The table's size calls for mini-batches, and only severe skew may overrule that.
    assert even.steps > 1
    assert kind in SEVERE or skewed.steps > len(totals.history)
    assert totals.objective < 1.05 * expected.inertia_
    assert totals.sizes == np.bincount(labels_of(fitted, rows), minlength=k).tolist()
    assert min(totals.sizes) > 0


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        pytest.param(kind, seed, marks=[slow] if seed else [])
        for kind in ("scattered", "in line", "together")
        for seed in range(4)
    ],
)
def test_wild_rows_take_only_the_spare_centres(kind, seed):
    rng, counter = np.random.default_rng(seed), StepCounter()
    rows, labels = gaussians(48, 100_000, 24, rng)
    rows[:3] = {
        "scattered": 1e7 * rng.standard_normal((3, 24)),
        "in line": 1e7 * np.arange(1, 4)[:, None],
        "together": 1e7 + rows[:3],
    }[kind]
    labels[:3] = 48, 49, 50
    means = group_means(rows.astype(float), np.ones(len(rows)), labels, 51)[1]
    totals = fit_rows(rows, k=51, seed=seed, checkpoints=counter)[1]
    assert counter.steps > len(totals.history)
    assert totals.objective < 1.05 * ((rows - means[labels]) ** 2).sum()
    assert min(totals.sizes) > 0


def test_effective_rows_follow_kish_for_weights_and_for_copies():
    rng = np.random.default_rng(0)
    rows, weights = rng.standard_normal((20_000, 2)), np.where(np.arange(20_000) < 400, 30.0, 1)
    kish = weights.sum() ** 2 / (weights**2).sum()
    even = census_of(Block.of(rows))
    assert even.effective_rows(5) == even.distinct
    for block in Block.of(rows, weights), Block.of(np.repeat(rows, weights.astype(int), axis=0)):
        assert kish <= census_of(block).effective_rows(5) <= 2 * kish
