"""What test_connect.py runs against its server."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.linalg import Vectors
from pyspark.sql import SparkSession

from sparklsh import (
    LSHCoClustering,
    LSHDeduplicator,
    LSHGaussianMixture,
    LSHKMeans,
    LSHNeighbors,
    LSHNeighborsModel,
    RandomProjection,
)
from sparklsh.cli.output import Output
from sparklsh.errors import InputError
from sparklsh.model.families import Centres
from sparklsh.spark import packing
from sparklsh.spark.filesystem import file_system
from tests.cli.test_neighbors import recall_of
from tests.cli.test_output import NEW, OLD, contents, fit, half_swapped
from tests.coclustering.test_search import planted
from tests.helpers import ROOT, column_of, fit_rows, labels_of, surface


def main(url, folder):
    spark = SparkSession.builder.remote(url).getOrCreate()
    replacing_files(spark, Path(folder))
    packing.DRIVER_VALUES = 0  # so that these small tables take the distributed route
    rows = surface(2000, 8).astype(float)
    frame = spark.createDataFrame(list(enumerate(map(Vectors.dense, rows))), ["id", "features"])
    for estimator, family in ((LSHKMeans, "centres"), (LSHGaussianMixture, "diag")):
        fitter = estimator(
            k=70, maxIter=2, sampler="buckets", checkpointDir=f"{folder}/{family}-checkpoint"
        )
        model = (fitter.setCovarianceType(family) if family == "diag" else fitter).fit(frame)
        local = fit_rows(rows, family, k=70, max_iter=2, sampler="buckets")[0]
        np.testing.assert_array_equal(column_of(model.transform(frame)), labels_of(local, rows))
        model.save(f"{folder}/{family}")
        with pytest.raises(Exception, match="already exists"):
            model.save(f"{folder}/{family}")
        model.write().overwrite().save(f"{folder}/{family}")
        assert_df_equality(
            type(model).load(f"{folder}/{family}").transform(frame), model.transform(frame)
        )

    stages = [RandomProjection(dimension=4), LSHKMeans(featuresCol="projected", k=3, maxIter=1)]
    pipeline = Pipeline(stages=stages).fit(frame)
    pipeline.save(f"{folder}/pipeline")
    assert_df_equality(
        PipelineModel.load(f"{folder}/pipeline").transform(frame), pipeline.transform(frame)
    )

    doubled = frame.union(frame.where("id < 5").selectExpr("id + 2000", "features"))
    marked = LSHDeduplicator(minSimilarity=1.0, groupCol="group").transform(doubled)
    assert column_of(marked, "group") == [*range(2000), *range(5)]
    assert column_of(marked, "duplicateOf") == [None] * 2000 + list(range(5))

    neighbors(spark, folder)

    edges = spark.createDataFrame(np.argwhere(planted()[0]).tolist(), ["row", "col"])
    assert LSHCoClustering().fit(edges).rowClusters.select("cluster").distinct().count() == 5

    model = LSHKMeans(k=3, nearestCol="near").fit(frame).update(frame)
    assert model.subset(frame, 50).count() == 50
    assert len(model.transform(frame).first().near) == model.summary.k
    large_model(spark, url, model)


def neighbors(spark, folder):
    """An index that is broadcast is loaded as shards, and one in shards is loaded whole."""
    rows, new = surface(21_000, 16), surface(3500, 16, seed=1)  # fewer would be searched exactly
    for name, table in (("reference", rows), ("queries", new)):
        table = pd.DataFrame({"id": range(len(table)), "features": list(table)})
        table.to_parquet(f"{folder}/{name}")
    reference, queries = (spark.read.parquet(f"{folder}/{n}") for n in ("reference", "queries"))

    def lists(model):
        found = column_of(model.transform(queries), "neighbors")
        return [list(map(tuple, pairs)) for pairs in found]

    whole = LSHNeighbors().fit(reference)
    expected = lists(whole)
    assert recall_of(expected, new, rows) >= 0.95
    assert (whole.summary.shards, whole.summary.audited_queries > 0) == (1, True)
    whole.save(f"{folder}/whole")

    spark.conf.set("spark.sparklsh.neighbors.shardSize", "2m")
    sharded = LSHNeighbors().fit(reference)
    sharded.save(f"{folder}/sharded")
    for model in (sharded, LSHNeighborsModel.load(f"{folder}/whole")):
        assert model.summary.shards > 1
        assert lists(model) == expected
    spark.conf.unset("spark.sparklsh.neighbors.shardSize")
    loaded = LSHNeighborsModel.load(f"{folder}/sharded")
    assert loaded.summary.shards == 1
    assert lists(loaded) == expected


def replacing_files(spark, folder):
    """Relative paths begin at the server's working folder, which is `folder`."""

    class Failing(LSHKMeans):
        def _save_data(self, spark, path):
            raise OSError("the disk is full")

    LSHKMeans(k=3).save("kept")
    with pytest.raises(OSError, match="full"):
        Failing().write().overwrite().save("kept")
    assert LSHKMeans.load(f"{folder}/kept").getK() == 3

    # Only the server's Java can reach this store, so nothing there can be renamed.
    unreachable = "own://localhost/data/unreachable"
    LSHKMeans(k=4).write().overwrite().save(unreachable)
    with pytest.raises(InputError, match="cannot be replaced safely"):
        LSHKMeans(k=5).write().overwrite().save(unreachable)
    assert LSHKMeans.load(unreachable).getK() == 4

    files = file_system(spark)
    half_swapped(folder / "o")
    for source in ("o", "./o/mod*", f"file:{folder}/o/model"):
        with pytest.raises(InputError, match="would be replaced"):
            Output(files, f"{folder}/o", ("model",), True, [source])
    assert contents(folder / "o") == OLD
    fit(files, folder / "o")
    assert contents(folder / "o") == NEW


def large_model(spark, url, small):
    """One of over 128 MiB is refused, with advice that works."""
    means = np.random.default_rng(0).standard_normal((36_000, 512))
    fitted, totals = fit_rows(means[:9], k=2)
    weights = np.full(len(means), 1 / len(means))
    model = type(small)(replace(fitted, components=Centres(weights, means, weights)), totals, None)
    rows = [(means[number].tolist(),) for number in (7, 35_000)]
    with pytest.raises(ValueError, match=r"grpc\.max_send_message_length"):
        model.transform(spark.createDataFrame(rows, ["features"]))
    spark.stop()
    (advice,) = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/clusters.md").read_text())
    exec(advice.replace("sc://HOST:PORT", url), scope := {})
    found = model.transform(scope["spark"].createDataFrame(rows, ["features"])).collect()
    assert [row.prediction for row in found] == [7, 35_000]


if __name__ == "__main__":
    main(*sys.argv[1:])
