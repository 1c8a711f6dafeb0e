"""Tests that k is inferred well, on each kind of data that some rule exists for."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.metrics import adjusted_rand_score

from sparklsh.assign.task import Pass
from sparklsh.fit.choose_k.communities import sparsified
from tests.helpers import blobs, classes, fit_rows, labels_of

both = pytest.mark.parametrize("family", ["centres", "full"])


def assert_recovers(fitted, rows, labels, least=0.99):
    assert fitted.components.k == len(set(labels))
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) > least


@pytest.mark.parametrize("family", ["centres", "full", "diag", "spherical"])
@pytest.mark.parametrize(("n", "d"), [(1, 2), (300, 1), (3000, 2), (400, 40)])
def test_one_blob_is_one_cluster(family, n, d):
    assert fit_rows(np.random.default_rng(0).standard_normal((n, d)), family)[0].components.k == 1


@both
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_grid_of_touching_clusters_in_any_unit(family, unit):
    rows, labels = blobs(30, 120, gap=5)
    assert_recovers(fit_rows(rows * unit, family)[0], rows * unit, labels, 0.93)


@both
@pytest.mark.slow
def test_many_clusters_of_unequal_sizes(family):
    rows, labels = blobs(300, np.geomspace(8, 200, 300).astype(int), 16, gap=9)
    assert_recovers(fit_rows(rows, family)[0], rows, labels)


@pytest.mark.slow
def test_hundreds_of_small_blobs_whose_rough_count_is_far_too_high():
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 1, 400)
    labels = rng.choice(400, 11_000, p=sizes / sizes.sum())
    centres = 4 * rng.standard_normal((400, 32)).astype(np.float32)
    rows = centres[labels] + rng.standard_normal((11_000, 32), np.float32)
    fitted = fit_rows(rows, "centres")[0]
    assert fitted.components.k == pytest.approx(len(set(labels)), rel=0.02)
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) > 0.99


@both
@pytest.mark.slow
def test_on_a_skewed_table_each_level_has_the_k_that_its_fit_ends_with(family):
    rows = np.exp(blobs(4, 100, 3, gap=5)[0] / 3)
    for level in fit_rows(rows, family)[1].inference["levels"]:
        fitted, totals = fit_rows(rows, family, alpha=level["alpha"])
        assert fitted.components.k == level["k"]
        assert min(totals.sizes) > 0


def test_a_narrow_and_a_wide_gaussian_at_one_place_are_joined_unless_a_density_is_wanted():
    rows = np.random.default_rng(0).standard_normal((1000, 2)) * np.tile([[1], [5]], (500, 1))
    (joined, one), (density, two) = fit_rows(rows, "full"), fit_rows(rows, "full", join_modes=False)
    assert joined.components.k == 1
    assert density.components.k >= 2
    assert two.objective > one.objective + 0.2 * len(rows)


@both
def test_the_loop_splits_what_its_start_lumps_together(family):
    rows, labels = blobs(6, 300)
    # Under so small an alpha no row asks for a new component, so only splits can add any.
    fitted, _ = fit_rows(rows, family, initial=rows[:1], alpha=1e-30, join_modes=False)
    assert_recovers(fitted, rows, labels)


@both
def test_the_loop_merges_what_its_start_divides(family):
    rows, labels = blobs(3, 300)
    assert_recovers(fit_rows(rows, family, initial=rows[:12], max_iter=40)[0], rows, labels)


@pytest.mark.parametrize(
    ("family", "sampler"),
    [
        ("centres", "exact"),
        ("centres", "tables"),
        ("full", "buckets"),
        ("full", "bounds"),
        ("full", "collisions"),
    ],
)
def test_a_warm_start_gains_and_loses_clusters_and_keeps_its_numbers(family, sampler):
    rows, labels = blobs(8, np.array([90, *[100] * 7]), gap=25)  # the lost one has the last number
    yesterday, _ = fit_rows(rows[labels < 5], family)
    rows, labels = rows[labels > 0], labels[labels > 0]
    today, totals = fit_rows(
        rows, family, initial=yesterday.components, sampler=sampler, sampled=sampler != "exact"
    )
    assert_recovers(today, rows, labels)
    assert totals.history[0]["k"] >= 7  # many births at once
    np.testing.assert_array_equal(
        labels_of(today, rows[labels < 5]), labels_of(yesterday, rows[labels < 5])
    )


def test_alpha_tips_a_doubtful_split():
    rows = blobs(2, 12, gap=4.5, seed=3)[0]
    assert fit_rows(rows, alpha=1e-12)[0].components.k < fit_rows(rows, alpha=100)[0].components.k


@both
def test_max_k_binds_with_a_warning(family):
    with pytest.warns(UserWarning, match="raise maxK"):
        assert fit_rows(blobs(12)[0], family, max_k=5)[0].components.k == 5


@pytest.mark.parametrize(("family", "k"), [("centres", 4), ("centres", 40), ("full", 12)])
@pytest.mark.slow
def test_classes_that_are_not_gaussian_come_out_whole(family, k):
    rows, labels = classes(k, 150)
    fitted, totals = fit_rows(rows, family, cosine=family == "centres")
    assert_recovers(fitted, rows, labels, 0.95)
    warm, _ = fit_rows(rows, family, cosine=family == "centres", initial=fitted.components)
    assert np.mean(labels_of(warm, rows) == labels_of(fitted, rows)) > 0.99
    assert totals.converged


@pytest.mark.parametrize("batches", [None, 8])
def test_a_far_group_that_the_sample_missed_is_born_beside_such_classes(batches, monkeypatch):
    monkeypatch.setattr("sparklsh.model.rows_read._SEARCH_SAMPLE", 1200)
    rows, labels = classes(5, 3000)
    far = 6 + 0.1 * np.random.default_rng(1).standard_normal((4, 96), np.float32)
    rows, labels = np.vstack([rows, far]), np.append(labels, [5] * 4)
    assert fit_rows(rows, max_iter=0)[0].components.k == 5
    assert_recovers(fit_rows(rows, mini_batches=batches)[0], rows, labels, 0.95)


@both
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_digits_come_out_as_well_as_for_k_means_that_is_told_k(family, seed):
    rows, labels = load_digits(return_X_y=True)
    fitted, _ = fit_rows(rows, family, seed=seed)
    told = KMeans(10, n_init=1, random_state=seed).fit_predict(rows)
    assert 8 <= fitted.components.k <= 20
    assert (
        adjusted_rand_score(labels, labels_of(fitted, rows))
        > adjusted_rand_score(labels, told) - 0.05
    )


@pytest.mark.oldest
@pytest.mark.slow
def test_ten_fits_with_one_seed_agree():
    rows = load_digits().data[:700]
    first, *others = (fit_rows(rows, seed=1)[0].components.means for _ in range(10))
    assert all(np.array_equal(first, means) for means in others)


@pytest.mark.parametrize("load", [load_wine, load_breast_cancer])
def test_small_tables_match_k_means_that_is_told_k(load):
    rows, labels = load(return_X_y=True)
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    told = KMeans(len(set(labels)), n_init=10, random_state=0).fit_predict(rows)
    found = labels_of(fit_rows(rows, "full")[0], rows)
    assert adjusted_rand_score(labels, found) > adjusted_rand_score(labels, told) - 0.05


@pytest.mark.oldest
@pytest.mark.slow
def test_each_listed_alpha_gives_its_level():
    rows = load_digits().data
    fitted, totals = fit_rows(rows)
    levels = totals.inference["levels"]
    assert totals.inference["route"] == "communities"
    assert len(levels) > 4
    assert max(levels, key=lambda level: level["score"])["k"] == fitted.components.k
    assert [fit_rows(rows, alpha=level["alpha"])[0].components.k for level in levels] == [
        level["k"] for level in levels
    ]


@pytest.mark.parametrize("family", ["centres", "lowrank"])
@pytest.mark.slow
def test_alpha_reaches_any_granularity_where_no_clusters_are_clear(family):
    rows = np.random.default_rng(0).standard_normal((829, 140))
    ks = [
        fit_rows(rows, family, alpha=alpha, max_iter=2)[0].components.k for alpha in (1, 100, 1e4)
    ]
    assert ks[0] == 1
    assert 5 <= ks[1] <= 20 < 50 <= ks[2]


def test_alpha_reaches_the_broad_classes_above_the_fine_ones():
    rows, labels = classes(48, 50)
    rows += np.random.default_rng(1).standard_normal((8, 96), np.float32)[labels % 8]
    broad = labels_of(fit_rows(rows, alpha=(8 / 48) ** 2)[0], rows)
    assert adjusted_rand_score(labels % 8, broad) == 1


@pytest.mark.parametrize(
    ("copies", "noise"),
    [
        (2, 1e-6),
        pytest.param(5, 1e-6, marks=[pytest.mark.oldest, pytest.mark.slow]),
        (12, 2e-3),
        (5, 0.1),
    ],
)
def test_near_copies_do_not_make_a_cluster_of_each_row(copies, noise):
    rows, labels = classes(10, 50)
    rows, labels = np.tile(rows, (copies, 1)), np.tile(labels, copies)
    rows = rows + noise * np.random.default_rng(1).standard_normal(rows.shape)
    assert_recovers(fit_rows(rows)[0], rows, labels, 0.95)


@pytest.mark.parametrize("family", ["centres", "diag"])
def test_two_round_gaussians_that_touch_in_many_dimensions(family):
    labels = np.arange(2048) % 2
    rows = np.random.default_rng(0).standard_normal((2048, 128)) + 0.4 * labels[:, None]
    assert_recovers(fit_rows(rows, family)[0], rows, labels, 0.9)


def test_classes_that_overlap_give_about_their_number():
    rng, labels = np.random.default_rng(1), np.arange(3500) % 7
    rows = 1.2 * rng.standard_normal((7, 8))[labels] + rng.standard_normal((3500, 8))
    assert 7 / 2.5 <= fit_rows(rows)[0].components.k <= 7 * 2.5


CLOUDS = {
    "too few rows for a score": np.random.default_rng(56).standard_normal((55, 30)),
    "skewed": np.random.default_rng(200).lognormal(0, 0.8, (200, 4)),
}


@pytest.mark.parametrize("kind", CLOUDS)
def test_a_small_cloud_is_one_cluster(kind):
    assert fit_rows(CLOUDS[kind])[0].components.k == 1


def test_an_evenly_filled_square_is_one_cluster():
    assert fit_rows(np.random.default_rng(0).random((2000, 2)))[0].components.k == 1


@both
def test_heavy_tails_make_no_clusters_of_their_own(family):
    rng, labels = np.random.default_rng(0), np.arange(1800) % 6
    noise = rng.standard_normal((1800, 20)) / np.sqrt(rng.chisquare(3, (1800, 1)) / 3)
    rows = 5 * rng.standard_normal((6, 20))[labels] + noise
    assert_recovers(fit_rows(rows, family)[0], rows, labels, 0.97)


@pytest.mark.parametrize("options", [{"sampler": "exact"}, {"target_recall": 1.0}, {}])
def test_the_search_takes_the_users_sampler_and_recall(options, monkeypatch):
    names, call = set(), Pass.__call__
    monkeypatch.setattr(
        Pass, "__call__", lambda *given: names.add(given[0].sampler.name) or call(*given)
    )
    monkeypatch.setattr("sparklsh.costs.PLANNING", 1e6)
    rows, labels = blobs(400, 12, 8, gap=12)
    fitted, _ = fit_rows(rows, max_iter=0, **options)
    assert adjusted_rand_score(labels, labels_of(fitted, rows)) > 0.99
    assert (names == {"exact"}) == bool(options)


@both
def test_a_warm_start_gains_new_clusters_where_the_loop_cannot_split(family):
    rows, labels = blobs(5, 200, gap=9)
    rows = np.round(2 * rows)
    yesterday, _ = fit_rows(rows[labels < 3], family)
    today, _ = fit_rows(rows, family, initial=yesterday.components)
    assert_recovers(today, rows, labels)
    old = rows[labels < 3]
    np.testing.assert_array_equal(labels_of(today, old), labels_of(yesterday, old))


def test_a_sparsified_graph_keeps_its_heavy_links_and_the_weight_of_each_cut():
    rng = np.random.default_rng(0)
    dense = np.triu(rng.pareto(1.5, (400, 400)), 1)
    dense += dense.T
    thin = sparsified(sparse.csr_matrix(dense), 40, rng).toarray()
    assert np.count_nonzero(thin) == 40 * 400
    np.testing.assert_array_equal(thin[dense > 50], dense[dense > 50])
    np.testing.assert_array_equal(thin, thin.T)
    assert thin[:200, 200:].sum() == pytest.approx(dense[:200, 200:].sum(), rel=0.05)


def test_round_blobs_along_a_long_curve_are_round_to_the_mixture():
    places, labels = np.arange(60), np.arange(6000) % 60
    centres = np.column_stack([8 * places, 30 * np.sin(places / 4)])
    rows = centres[labels] + np.random.default_rng(0).standard_normal((6000, 2))
    assert_recovers(fit_rows(rows, "full")[0], rows, labels)


def test_classes_that_overlap_are_not_lumped_together():
    rows, labels = classes(18, 100)
    rows += 0.9 * np.random.default_rng(1).standard_normal(rows.shape, np.float32)
    rows += 0.3 * np.random.default_rng(2).standard_normal((6, 96), np.float32)[labels % 6]
    assert 15 <= fit_rows(rows, cosine=True)[0].components.k <= 30
