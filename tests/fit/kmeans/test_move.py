"""Centres that are hardly needed move: to split wide clusters, or to groups of far rows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, homogeneity_score

from sparklsh.arrays import group_means
from sparklsh.fit import start
from sparklsh.fit.kmeans import loop
from sparklsh.fit.kmeans.schedule import KMeansSchedule
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData
from sparklsh.model.rows.sample import draw_sample
from sparklsh.model.settings import Settings
from sparklsh.model.space import Space
from sparklsh.model.training import Training
from sparklsh.search.nearest import nearest
from tests.helpers import blobs, fit_rows, labels_of, surface


def loop_centres(rows, settings, first=None, sample_rows=1000, **schedule_changes):
    """Run the loop alone, and return its centres. Unlike a user's, the `first` ones may move."""
    data = MemoryData(Block.of(rows))
    sample = draw_sample(data, sample_rows, settings.seed)
    space = Space.choose(sample.rows, len(rows), data.census.largest, settings)
    training = Training.of(data, sample, space, settings)
    state = start.for_kmeans(training, first)
    schedule = replace(KMeansSchedule.of(training, settings.k), **schedule_changes)
    list(loop.steps(training, state, schedule))
    return space.inverse_transform(state.components.means)


def test_mini_batches_and_splits_each_lower_the_cost():
    rows = surface(30_000, 16).astype(float)

    def cost(mini_batches, **changes):
        settings = Settings(k=400, max_iter=2, random_start=True, mini_batches=mini_batches)
        return nearest(rows, loop_centres(rows, settings, **changes))[1].sum()

    assert cost(8) < 0.98 * cost(8, splitting_steps=0) < 0.95 * cost(1)


def test_centres_are_moved_but_not_those_of_small_separate_clusters():
    wide = surface(20_000, 8).astype(float)
    far, labels = blobs(20, 3, 8, gap=30)
    far += 50
    own = group_means(far, np.ones(len(far)), labels, 20)[1]
    first = np.vstack([own, wide[:150], np.tile(wide[150], (30, 1))])
    settings = Settings(k=200, mini_batches=4, max_iter=4)
    centres = loop_centres(np.vstack([wide, far]), settings, first)
    # The copies of one centre get no rows, so only a move can take them anywhere.
    assert (cdist(centres[171:], wide[150:151]) > 0.1).all()
    assert homogeneity_score(labels, cdist(far, centres).argmin(axis=1)) == pytest.approx(1)


@pytest.mark.parametrize("sampler", ["exact", "auto"])
def test_a_given_start_gets_plain_lloyd_and_keeps_its_numbers(sampler):
    rows = surface(6000, 8).astype(float)
    fitted, _ = fit_rows(rows, initial=rows[:150], k=150, max_iter=3, tol=0, sampler=sampler)
    expected = KMeans(150, init=rows[:150], n_init=1, max_iter=3, tol=0).fit(rows)
    np.testing.assert_allclose(fitted.components.means, expected.cluster_centers_, atol=1e-9)


@pytest.mark.parametrize("family", ["centres", "spherical"])
def test_clusters_too_small_for_the_sample_get_a_component(family):
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(12), [100_000] * 2 + [3] * 10)
    rows = 300 * np.eye(12)[labels] + rng.standard_normal((len(labels), 12))
    seeded, fitted = (fit_rows(rows, family, k=12, max_iter=n)[0] for n in (0, 6))
    assert adjusted_rand_score(labels, labels_of(seeded, rows)) < 0.9
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


@pytest.mark.parametrize("seed", [3, 4])
def test_tiny_far_clusters_get_centres_though_a_mini_batch_shows_only_part_of_each(seed):
    rng = np.random.default_rng(0)
    labels = np.append(np.arange(70_000) % 20, np.repeat(np.arange(20, 270), 3))
    centres = 4 * rng.standard_normal((270, 32))
    centres[20:] *= 3
    rows = (centres[labels] + rng.standard_normal((len(labels), 32))).astype(np.float32)
    _, totals = fit_rows(rows, k=270, seed=seed)
    assert totals.objective < 1.05 * ((rows - centres[labels]) ** 2).sum()


def test_empty_clusters_are_refilled():
    rows, labels = blobs(2)
    fitted, _ = fit_rows(rows, initial=np.array([rows.mean(axis=0), [1e3, 1e3]]), k=2)
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) == 1


def test_clusters_that_the_sample_missed_are_found_in_many_dimensions():
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(30), [2000] * 10 + [8] * 20)
    rows = 1.7 * rng.standard_normal((30, 256))[labels] + rng.standard_normal((len(labels), 256))
    rows = rows.astype(np.float32)
    seeds, centres = (loop_centres(rows, Settings(k=30, max_iter=n)) for n in (0, 3))
    assert adjusted_rand_score(labels, cdist(rows, seeds).argmin(axis=1)) < 0.9
    assert adjusted_rand_score(labels, cdist(rows, centres).argmin(axis=1)) == 1


def many_blobs(k, n, d=64):
    rng = np.random.default_rng(0)
    labels, centres = np.arange(n) % k, 4 * rng.standard_normal((k, d), np.float32)
    return centres[labels] + rng.standard_normal((n, d), np.float32), labels


def test_random_rows_and_moves_cover_hundreds_of_separate_clusters_of_unequal_sizes():
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(600), 5 + rng.lognormal(2, 1, 600).astype(int))
    rows = 5 * rng.standard_normal((600, 32))[labels] + rng.standard_normal((len(labels), 32))
    fitted, _ = fit_rows(rows, k=600, random_start=True)
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) > 0.999


@pytest.mark.parametrize("family", ["centres", "diag"])
def test_a_few_wild_rows_cost_only_their_own_centres(family):
    rows, labels = many_blobs(1000, 50_000)
    rows[:5] = 1e6 * np.random.default_rng(1).standard_normal((5, 64))
    found = labels_of(fit_rows(rows, family, k=1005, max_iter=6)[0], rows)

    def cost(labels):
        return ((rows - group_means(rows, np.ones(len(rows)), labels, 1005)[1][labels]) ** 2).sum()

    labels[:5] = 1000 + np.arange(5)
    assert cost(found) < 1.05 * cost(labels)


@pytest.mark.parametrize("family", ["centres", pytest.param("spherical", marks=pytest.mark.slow)])
def test_clusters_far_from_the_origin_get_the_same_labels_alone_and_in_company(family):
    rows, labels = many_blobs(2000, 40_000)
    rows[labels < 10] += 1e5
    fitted, _ = fit_rows(rows, family, initial=rows[:2000], k=2000, max_iter=1, sampler="signs")
    far = np.flatnonzero(labels < 10)
    alone = [labels_of(fitted, rows[row, None].astype(float))[0] for row in far]
    assert alone == labels_of(fitted, rows)[far].tolist() == labels[far].tolist()
