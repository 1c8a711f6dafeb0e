"""Fits of tables that are skewed, that change between readings, or that never end."""

import numpy as np
import pytest
from pyspark.sql import functions as sf

from sparklsh import LSHCoClustering, LSHGaussianMixture, LSHKMeans, RandomProjection
from sparklsh.errors import InputError
from sparklsh.model.rows_read import CachedShares
from sparklsh.model.settings import Settings
from tests.helpers import blobs, fit_rows, stored


def test_a_streaming_frame_is_refused_by_name(spark, tmp_path):
    batch = stored(spark, tmp_path / "in", blobs()[0])
    stream = spark.readStream.format("rate").load()
    stream = stream.select("value", sf.array("value", "value").alias("features"))
    for call in (
        LSHKMeans(k=2).fit,
        LSHGaussianMixture().fit,
        LSHKMeans(k=3).fit(batch).update,
        RandomProjection(inputCol="features", dimension=1).fit,
        LSHCoClustering(rowCol="value", colCol="value").fit,
    ):
        with pytest.raises(InputError, match="streaming DataFrame cannot be fitted"):
            call(stream)


@pytest.mark.slow
def test_heavy_copies_are_read_though_packing_meant_to_leave_their_folds_out(spark, tmp_path):
    distinct = np.random.default_rng(0).standard_normal((550_000, 4), np.float32)
    rows = np.vstack([distinct, np.repeat(distinct[:8], 50_000, axis=0)])
    assert CachedShares.guess(Settings(k=12), *rows.shape).rounded < 1
    options = {"k": 12, "seed": 0}
    summary = LSHKMeans(maxIter=4, **options).fit(stored(spark, tmp_path / "in", rows)).summary
    totals = fit_rows(rows, max_iter=4, **options)[1]
    assert [record["share"] for record in totals.history] == [1] * 4
    assert summary.trainingCost == pytest.approx(totals.objective, rel=1e-5)
    assert summary.clusterSizes == totals.sizes
    assert min(totals.sizes) > 0


@pytest.mark.slow
def test_sizes_are_bounded_behind_a_random_filter(spark, tmp_path):
    rows = blobs(4, np.array([26_000, 4000, 4000, 4000]), 64)[0].astype(np.float32)
    is_kept = sf.udf(lambda: bool(np.random.default_rng().random() < 0.95), "boolean")
    frame = stored(spark, tmp_path / "in", rows).where(is_kept.asNondeterministic()())
    summary = LSHKMeans(k=5, maxSizeRatio=1.05, maxIter=1).fit(frame).summary
    assert sum(summary.clusterSizes) == summary.rows == pytest.approx(36_100, rel=0.02)
    assert max(summary.clusterSizes) <= 1.05 * 1.05 * summary.rows / 5
