"""`sparklsh fit` of a large table takes its totals from the pass that writes `assignments`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparklsh import LSHKMeansModel
from sparklsh.spark.features import list_array
from tests.helpers import summary_of, texts


@pytest.fixture
def counted_reads(spark):
    """Hadoop does not count the bytes of Parquet's vectored reads."""
    spark.conf.set("parquet.hadoop.vectored.io.enabled", "false")
    yield
    spark.conf.unset("parquet.hadoop.vectored.io.enabled")


@pytest.mark.slow
@pytest.mark.usefixtures("counted_reads")
@pytest.mark.filterwarnings("error:clusterSizes")
def test_the_summary_is_that_of_the_assignments_and_the_features_are_read_twice(
    run, spark, tmp_path
):
    rows = texts(46_000)
    weights = np.random.default_rng(0).integers(1, 4, len(rows)).astype(float)
    weights[::100] = 0
    rows[5], weights[5] = np.nan, 1
    # In small groups, so that a look at the first rows reads few bytes.
    columns = {"features": list_array(rows), "weight": weights}
    pq.write_table(pa.table(columns), tmp_path / "rows.parquet", row_group_size=500)
    flags = "--algorithm kmeans --k 300 --max-iter 1 --sampler signs --on-invalid skip"
    before = bytes_read(spark)
    out = tmp_path / "out"
    status, said = run(
        "fit", tmp_path / "rows.parquet", "--output", out, "--weight", "weight", *flags.split()
    )
    assert status == 0
    size = (tmp_path / "rows.parquet").stat().st_size
    assert 1.5 * size < bytes_read(spark) - before < 2.5 * size

    summary, table = summary_of(out), pd.read_parquet(out / "assignments")
    table = table[table.weight > 0].dropna(subset="prediction")
    labels, own = table.prediction.to_numpy(int), np.stack(table.features).astype(np.float64)
    assert summary["cluster_sizes"] == np.bincount(labels, minlength=300).tolist()
    model = LSHKMeansModel.load(str(out / "model"))
    assert model.summary.clusterSizes == summary["cluster_sizes"]
    assert model.numFeatures == 64
    centres = np.array(model.clusterCenters())
    cost = table.weight @ ((own - centres[labels]) ** 2).sum(axis=1)
    assert summary["training_cost"] == pytest.approx(cost, 1e-5)
    assert 0.99 <= summary["recall"] <= 1

    mean = np.average(own, axis=0, weights=table.weight)
    deviation = np.average((own - mean) ** 2, axis=0, weights=table.weight) ** 0.5
    scores = (centres[np.argmax(summary["cluster_sizes"])] - mean) / deviation
    trait = np.abs(scores).argmax()
    assert f"features[{trait}]" in said
    assert f"({scores[trait]:+.1f} sd)" in said


def bytes_read(spark):
    """All that Java has read from local files through Hadoop, which leaves out Spark's cache."""
    statistics = spark._jvm.org.apache.hadoop.fs.FileSystem.getAllStatistics()
    return sum(each.getBytesRead() for each in statistics if each.getScheme() == "file")
