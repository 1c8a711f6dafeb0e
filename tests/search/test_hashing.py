import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.integrate import quad
from sklearn.random_projection import johnson_lindenstrauss_min_dim

from sparklsh.search import signs
from sparklsh.search.hashing.banding import Banding, signatures
from sparklsh.search.hashing.content import mix, row_ids, uniforms
from sparklsh.search.hashing.projection import RandomMatrix, distortion, safe_dimension
from sparklsh.search.hashing.sketch import DistinctSketch
from sparklsh.search.hashing.stable import StableHash, collision_distance, collision_probability


def rng():
    return np.random.default_rng(0)


def test_row_ids_follow_content_alone():
    rows = np.array([[1, -1], [-1, 1], [1, 1], [-1, -1], [0.0, 2], [-0.0, 2]])
    ids = row_ids(rows)
    assert len(set(ids)) == 5
    assert ids[4] == ids[5]
    np.testing.assert_array_equal(row_ids(rows[::-1].astype(np.float32)), ids[::-1])


def test_draws_from_a_regular_grid_are_uniform_and_independent():
    ids = row_ids(np.indices((150, 150)).reshape(2, -1).T.astype(float))
    assert stats.kstest(uniforms(ids, 0), "uniform").pvalue > 0.001
    assert abs(np.corrcoef(uniforms(ids, 0), uniforms(ids, 1))[0, 1]) < 0.025


@pytest.mark.parametrize("distance", [0.1, 0.5, 1.0, 3.0])
def test_stable_collisions_follow_the_formula(distance):
    codes = StableHash.draw(5, 100_000, 2.0, rng())(
        np.array([np.ones(5), 1 + 2 * distance * np.eye(5)[0]])
    )
    assert np.mean(codes[0] == codes[1]) == pytest.approx(
        collision_probability(distance), abs=0.006
    )
    integral = quad(lambda t: 2 * stats.norm.pdf(t, scale=distance / 2**0.5) * (1 - t), 0, 1)[0]
    assert collision_probability(distance) == pytest.approx(integral)
    assert collision_distance(integral) == pytest.approx(distance, rel=1e-5)


def test_lemma_1():
    r = np.linspace(0, 1, 2001)
    slopes = -np.diff(collision_probability(r)) / np.diff(r)
    assert 0.3 < slopes.min() < slopes.max() < 0.6


def test_lemma_2_holds_with_max_and_not_as_printed():
    r, t = np.meshgrid(np.linspace(0, 1, 401), np.linspace(0, 1, 401))
    ratio = (1 - t) * np.log(collision_probability(r / 2)) / np.log(collision_probability(0.5))
    corrected = ratio - np.maximum(r**2 - t, 0)
    assert corrected.min() > -1e-12
    assert corrected.max() < 0.39
    assert (ratio - np.minimum(r**2 - t, 0)).max() > 0.39


@pytest.mark.parametrize("angle", [0.2, 1.0, 2.5])
def test_hyperplane_collisions_follow_the_angle(angle):
    normals = np.hstack([signs.random_normals(3, np.random.default_rng(n)) for n in range(200)])
    bits = np.array([[2, 0, 0], [np.cos(angle), np.sin(angle), 0]]) @ normals > 0
    assert np.mean(bits[0] == bits[1]) == pytest.approx(1 - angle / np.pi, abs=0.006)
    assert signs.collision_probability(np.cos(angle)) == pytest.approx(1 - angle / np.pi)


@pytest.mark.parametrize("shared", [10, 30, 36])
def test_minhash_and_banding_follow_their_curves(shared):
    pairs, similarity = 1500, shared / (80 - shared)
    items = np.r_[0:40, 40 - shared : 80 - shared] + 100 * np.arange(pairs)[:, None]
    hashes = signatures(np.arange(2 * pairs + 1) * 40, items.ravel(), 64, 0)
    assert np.mean(hashes[::2] == hashes[1::2]) == pytest.approx(similarity, abs=0.007)
    banding = Banding.for_threshold(0.6, 64)
    found = len(banding.candidates(hashes, 1, rng())[0]) / pairs
    assert found == pytest.approx(1 - (1 - similarity**banding.rows) ** banding.bands, abs=0.04)


@pytest.mark.parametrize("threshold", [0.2, 0.5, 0.8])
def test_the_banding_curve_rises_at_the_threshold(threshold):
    banding = Banding.for_threshold(threshold, 128)
    assert banding.bands * banding.rows <= 128
    assert banding.curve(threshold - 0.1) < 0.5 < banding.curve(threshold + 0.1)


@given(st.lists(st.lists(st.integers(0, 50)), min_size=1))
def test_the_sketch_is_exact_when_small_however_it_is_merged(parts):
    sketches = [DistinctSketch(64) for _ in parts]
    for sketch, part in zip(sketches, parts, strict=True):
        sketch.add(np.array(part, np.uint64))
    assert DistinctSketch.merge(sketches).estimate() == len(
        {item for part in parts for item in part}
    )


def test_the_sketch_keeps_its_error_bound():
    errors = []
    for trial in range(200):
        sketch = DistinctSketch(256)
        sketch.add(mix(np.arange(5000, dtype=np.uint64) + np.uint64(10_000 * trial)))
        errors.append(sketch.estimate() / 5000 - 1)
    assert np.mean(np.abs(errors) > 3 / 254**0.5) <= 0.012
    assert abs(np.mean(errors)) < 0.01
    assert np.std(errors) < 0.7 / 254**0.5  # the median beats one copy


def test_the_dimension_is_scikit_learns():
    assert safe_dimension(2000, 0.2) == johnson_lindenstrauss_min_dim(2000, eps=0.2) + 1


@pytest.mark.parametrize("method", ["gaussian", "achlioptas"])
def test_random_matrices_keep_distances_for_sparse_and_dense_rows_alike(method):
    points = sparse.csr_array(sparse.random(40, 6000, 0.01, random_state=0))
    matrix = RandomMatrix(method, 0, 0, safe_dimension(40, 0.3))
    projected = matrix(points)
    np.testing.assert_allclose(projected, matrix(points.toarray()), atol=1e-12)
    assert 0.05 < distortion(points, projected) < 0.3
    assert distortion(points, projected) == pytest.approx(distortion(points.toarray(), projected))


def test_matrix_entries_have_the_named_distributions():
    gaussian, achlioptas = (
        RandomMatrix(m, 1, 0, 99).rows(np.arange(500)).ravel() for m in ("gaussian", "achlioptas")
    )
    assert stats.kstest(gaussian, "norm").pvalue > 0.001
    values, counts = np.unique(achlioptas, return_counts=True)
    np.testing.assert_allclose(values, [-(3**0.5), 0, 3**0.5], atol=1e-3)
    np.testing.assert_allclose(counts / counts.sum(), [1 / 6, 2 / 3, 1 / 6], atol=0.01)


@pytest.mark.parametrize("values", [(-1, 1), (0, 1), (1, 2), (1e-3, -1e-3)])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_rows_that_differ_in_signs_or_exponents_alone_get_ids_of_their_own(values, kind):
    rows = np.random.default_rng(1).choice(kind(values), (200_000, 64))
    # Neither half of an id may be weak: 200,000 random halves collide about five times.
    for half in row_ids(rows).view(np.uint32).reshape(-1, 2).T:
        assert len(np.unique(half)) > len(rows) - 25
    assert len(np.unique(row_ids(rows))) == len(rows)
