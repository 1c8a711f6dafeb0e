import numpy as np
import pytest
from pyspark.ml.linalg import Vectors
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA

from sparklsh import RandomProjection, RandomProjectionModel
from sparklsh.search.hashing.projection import RandomMatrix, distortion, safe_dimension
from tests.helpers import column_of, frame_of


def sparse_rows(count, width):
    rng = np.random.default_rng(0)
    rows = rng.random((count, width)) * (rng.random((count, width)) < 0.02)
    rows[:, :3] = rng.standard_normal((count, 3)) * [30, 20, 10]
    return rows, [Vectors.sparse(width, np.flatnonzero(row), row[row != 0]) for row in rows]


def projected(model, frame):
    return np.array([vector.toArray() for vector in column_of(model.transform(frame), "projected")])


@pytest.mark.parametrize("method", ["gaussian", "achlioptas"])
@pytest.mark.slow
def test_distances_are_kept_and_the_distortion_is_reported(spark, method, tmp_path):
    rows, vectors = sparse_rows(60, 3000)
    model = RandomProjection(eps=0.4, method=method).fit(frame_of(spark, vectors))
    model.save(str(tmp_path / "model"))
    result = projected(RandomProjectionModel.load(str(tmp_path / "model")), frame_of(spark, rows))
    assert result.shape == (60, model.getDimension()) == (60, 280)
    assert model.distortion == pytest.approx(
        np.abs(pdist(result) ** 2 / pdist(rows) ** 2 - 1).max()
    )
    assert model.distortion <= 0.4


@pytest.mark.oldest
@pytest.mark.slow
def test_a_bad_draw_is_replaced(spark):
    rows = sparse_rows(2, 500)[0]  # so few get so few dimensions that some draws fail

    def measured(seed, draw):
        return distortion(rows, RandomMatrix("gaussian", seed, draw, safe_dimension(2, 0.4))(rows))

    seed = next(seed for seed in range(500) if measured(seed, 0) > 0.4 > measured(seed, 1))
    frame = frame_of(spark, rows)
    model = RandomProjection(eps=0.4, seed=seed).fit(frame)
    assert (model.draws, model.distortion) == (2, pytest.approx(measured(seed, 1)))
    assert distortion(rows, projected(model, frame)) == pytest.approx(model.distortion)


@pytest.mark.parametrize("width", [20, 3000])
@pytest.mark.slow
def test_pca_matches_scikit_learn(spark, width):
    rows, vectors = sparse_rows(80, width)
    frame = frame_of(spark, vectors if width > 20 else rows + 1e6)
    result = projected(RandomProjection(method="pca", dimension=3).fit(frame), frame)
    np.testing.assert_allclose(
        pdist(result), pdist(PCA(3, svd_solver="full").fit_transform(rows)), atol=1e-5
    )


def test_narrow_and_invalid_rows(spark):
    frame = frame_of(spark, [[1.0, 2.0], [3.0, 4.0], [np.nan, 1.0]])
    with pytest.raises(ValueError, match="1 row with a null, NaN"):
        RandomProjection().fit(frame)
    with pytest.warns(UserWarning, match="pass through unchanged"):
        model = RandomProjection(handleInvalid="skip").fit(frame)
    assert column_of(model.transform(frame), "projected") == [
        Vectors.dense(1, 2),
        Vectors.dense(3, 4),
        None,
    ]
