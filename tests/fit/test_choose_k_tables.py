"""Tests that a table's long shapes, counts, flags and filled gaps do not mislead k."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from sparklsh.fit.choose_k.placeholders import heaped_medians
from sparklsh.fit.choose_k.score import from_groups
from sparklsh.fit.choose_k.valleys import joined_without_valleys
from sparklsh.model import rows_read
from sparklsh.model.families import Full
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.folds import position_hashes
from sparklsh.model.settings import Settings
from tests.fit.test_choose_k import assert_recovers, both
from tests.helpers import PENGUINS, blobs, fit_rows, labels_of


def test_parallel_stripes_need_full_covariances():
    rng, labels = np.random.default_rng(0), np.arange(1800) % 3
    rows = np.column_stack(
        [20 * rng.standard_normal(1800), 7 * labels + rng.standard_normal(1800)]
    ) @ [[1, 1], [-1, 1]]
    assert_recovers(fit_rows(rows, "full")[0], rows, labels)


@pytest.mark.parametrize(
    ("degrees", "is_even"),
    [
        (30, True),
        *(pytest.param(d, d % 2, marks=pytest.mark.slow) for d in (0, 3, 45, 88, 120, 151)),
    ],
)
def test_thin_stripes_are_found_at_any_angle(degrees, is_even):
    rng, labels, angle = np.random.default_rng(degrees), np.arange(1500) % 3, np.radians(degrees)
    along = 200 * (rng.uniform(-1, 1, 1500) if is_even else rng.standard_normal(1500))
    rows = np.column_stack([along, 8 * labels + rng.standard_normal(1500)])
    rows = rows @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    assert_recovers(fit_rows(rows, "full")[0], rows, labels)


def test_the_values_of_a_logged_count_make_no_clusters():
    rng, (measured, labels) = np.random.default_rng(0), blobs(3, 600, 2)
    counts = rng.poisson(rng.lognormal(1, 1, 1800))
    rows = np.column_stack([measured, np.arcsinh(counts / 4)])
    assert_recovers(fit_rows(rows, "full")[0], rows, labels)


def test_a_small_cluster_on_the_slope_of_a_large_one_is_kept():
    rng, labels = np.random.default_rng(0), (np.arange(4000) % 10 < 3).astype(int)
    block = Block.of((2.8 * labels + rng.standard_normal(4000))[:, None])
    assert joined_without_valleys(from_groups(Full, block, labels, 1e-9), block, 1e-9).k == 2


def test_gaps_that_were_filled_with_the_median_make_no_clusters():
    rng, labels = np.random.default_rng(0), np.arange(2000) % 4
    rows = 10 * np.array([[0, 0, 0], [1, 1, 0], [0, 2, 2], [3, 3, 1]])[labels]
    rows = rows + rng.standard_normal(rows.shape)
    has_gap = rng.random(2000) < 0.04
    rows[has_gap, 1] = np.median(rows[~has_gap, 1])
    np.testing.assert_array_equal(np.argwhere(heaped_medians(rows))[:, 0], np.flatnonzero(has_gap))
    assert_recovers(fit_rows(rows, "full")[0], rows, labels, 0.97)


@pytest.mark.parametrize("family", ["full", pytest.param("lowrank", marks=pytest.mark.slow)])
def test_a_tiny_far_cluster_that_the_sample_missed_is_told_from_filled_gaps(family, monkeypatch):
    monkeypatch.setattr(rows_read, "_SEARCH_SAMPLE", 1500)
    rng, labels = np.random.default_rng(0), np.arange(40_000) % 4
    rows = 30 * np.array([[0, 0, 0], [1, 1, 0], [0, 2, 2], [3, 3, 1]])[labels]
    rows = rows + rng.standard_normal(rows.shape)
    rows[rng.random(40_000) < 0.04, 1] = np.median(rows[:, 1])
    far = rng.normal([0, 900, 0], 1, (20, 3))
    # The sample takes the rows of the lowest positions.
    rows[:6] = far[position_hashes(Block.of(far).ids, Settings(family).seed).argsort()[-6:]]
    fitted, totals = fit_rows(rows, family, rank=1)
    assert len(totals.sizes) == 5
    assert totals.sizes[labels_of(fitted, rows[:1])[0]] == 6


def test_a_few_filled_gaps_are_found_beside_the_samples_own_median():
    rows = np.random.default_rng(0).standard_normal((20_000, 3))
    rows[::500, 1] = np.quantile(rows[:, 1], 0.51)
    assert np.argwhere(heaped_medians(rows)).tolist() == [[n, 1] for n in range(0, 20_000, 500)]


def test_rounded_values_that_repeat_by_chance_are_no_gaps():
    rows = np.random.default_rng(0).standard_normal((20_000, 300)).round(4)
    assert not heaped_medians(rows).any()


def test_gaps_in_a_count_whose_median_is_common_anyway_make_no_clusters():
    rng, labels = np.random.default_rng(0), np.arange(3000) % 3
    measured = 12 * np.array([[0, 0], [1, 0], [0, 1]])[labels] + rng.standard_normal((3000, 2))
    counts = rng.poisson(np.array([4, 5, 60])[labels]).astype(float)
    counts[rng.random(3000) < 0.03] = np.median(counts)
    rows = np.column_stack([measured, counts])
    assert not heaped_medians(rows).any()
    assert_recovers(fit_rows(rows, "full")[0], rows, labels, 0.95)


@pytest.mark.parametrize("seed", range(2))
def test_the_penguins_are_three_though_the_fewest_barely_show_a_valley(seed):
    table = pd.read_csv(PENGUINS).dropna(subset="body_mass_g")
    rows = table.filter(regex="_mm|_g").to_numpy()
    assert_recovers(fit_rows(rows, "full", seed=seed)[0], rows, table.species, 0.9)


@pytest.mark.parametrize(("apart", "k"), [(0, 1), (5, 2)])
def test_two_halves_are_joined_unless_the_rows_thin_out_between_them(apart, k):
    rows = np.random.default_rng(0).uniform(-10, 10, (1000, 1))
    halves = (rows[:, 0] > 0).astype(int)
    block = Block.of(rows + apart * halves[:, None])
    assert joined_without_valleys(from_groups(Full, block, halves, 1e-9), block, 1e-9).k == k


def test_a_few_dozen_whole_numbers_show_their_clusters():
    labels = np.arange(3000) % 8
    rows = np.round(6 * labels + np.random.default_rng(0).standard_normal(3000))[:, None]
    assert_recovers(fit_rows(rows)[0], rows, labels, 0.98)


@pytest.mark.parametrize(("d", "noise"), [(8, 1), (40, 1), (8, 1000)])
def test_columns_of_noise_hide_no_clusters_from_the_mixture(d, noise):
    rows, labels = np.random.default_rng(0).standard_normal((2000, d)), np.arange(2000) % 5
    rows[:, 1:-1] *= noise * np.geomspace(1, noise, d - 2)
    rows[:, 0] += 12 * labels
    rows[:, -1] += 12 * (labels % 2)
    assert_recovers(fit_rows(rows, "full")[0], rows, labels)


@both
def test_whole_numbers_are_measurements_and_not_modes(family):
    labels = np.arange(2000) % 2
    rows = np.round(25 + 35 * labels + 3 * np.random.default_rng(0).standard_normal(2000))[:, None]
    assert_recovers(fit_rows(rows, family)[0], rows, labels)


@both
def test_flags_and_counts_do_not_split_the_clusters(family):
    rng, (measured, labels) = np.random.default_rng(0), blobs(3, 600, 3)
    rows = np.column_stack(
        [measured, rng.random((1800, 3)) < [0.5, 0.2, 0.05], rng.poisson(1, 1800)]
    )
    assert_recovers(fit_rows(rows, family)[0], rows, labels)


@both
@pytest.mark.parametrize("load", [load_wine, load_iris])
def test_rare_standardised_flags_hide_no_clusters(family, load):
    rows, labels = load(return_X_y=True)
    flags = np.zeros((len(rows), 2))
    flags[::36, 0] = flags[7, 1] = 1
    plain, flagged = scale(rows), scale(np.hstack([rows, flags]))
    without, found = (labels_of(fit_rows(each, family)[0], each) for each in (plain, flagged))
    assert adjusted_rand_score(labels, found) > adjusted_rand_score(labels, without) - 0.1
