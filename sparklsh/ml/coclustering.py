"""Co-clustering of an edge list as a pyspark.ml estimator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
from pyspark.ml import Model
from pyspark.ml.param import Param, TypeConverters
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from sparklsh.arrays import Array
from sparklsh.coclustering.loop import MAX_CLUSTERS, cocluster
from sparklsh.ml.params import (
    KeywordEstimator,
    Seeded,
    Validating,
    column,
    declare,
    documented,
    whole,
)
from sparklsh.ml.persistence import Saveable
from sparklsh.saved import archive, schema
from sparklsh.spark import storage
from sparklsh.spark.data import require_batch
from sparklsh.spark.features import find_field, quoted, require_absent
from sparklsh.spark.jobs.edges import packed_edges
from sparklsh.spark.session import check_versions


class CoClusteringParams(Seeded, Validating):
    rowCol, getRowCol, setRowCol = column("rowCol", "each edge's row id, of any type")
    colCol, getColCol, setColCol = column("colCol", "each edge's column id, of any type")
    maxIter, getMaxIter, setMaxIter = whole(
        "maxIter", "the most rounds of merging and reassigning", 0
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(rowCol="row", colCol="col", maxIter=100)


@dataclass(frozen=True, eq=False)
class CoClusteringSummary:
    descriptionLength: float  # bits
    rowClusterSizes: list[int]
    colClusterSizes: list[int]
    blockEdges: Array  # (row clusters, column clusters) counts of distinct edges
    history: list[dict[str, float]]
    edges_skipped: int


@dataclass(frozen=True, eq=False)
class _Side:
    table: pa.Table  # id, cluster
    schema: StructType

    def frame(self, spark: SparkSession) -> DataFrame:
        return storage.to_frame(spark, self.table, self.schema)


@documented
class LSHCoClusteringModel(Model, CoClusteringParams, Saveable):
    """The clusters of both sides. `transform` adds `rowCluster` and `colCluster` to edges.

    >>> pairs = [(a, b) for a in range(12) for b in range(12) if a % 2 == b % 2]
    >>> edges = spark.createDataFrame(pairs, ["row", "col"])
    >>> LSHCoClustering(maxIter=0).fit(edges).transform(edges).columns
    ['row', 'col', 'rowCluster', 'colCluster']
    """

    def __init__(self, sides: list[_Side], summary: CoClusteringSummary) -> None:
        super().__init__()
        self._sides, self.summary = sides, summary

    @property
    def rowClusters(self) -> DataFrame:
        """`id`, `cluster`"""
        return self._sides[0].frame(SparkSession.active())

    @property
    def colClusters(self) -> DataFrame:
        """`id`, `cluster`"""
        return self._sides[1].frame(SparkSession.active())

    def _transform(self, dataset: DataFrame) -> DataFrame:
        """Adds `rowCluster` and `colCluster`; null for an id that the fit did not see."""
        outputs, key = ["rowCluster", "colCluster"], f"{self.uid}_id"
        require_absent(dataset, outputs)
        for side, name, output in zip(
            self._sides, (self.getRowCol(), self.getColCol()), outputs, strict=True
        ):
            matches = quoted(find_field(dataset, name).name) == quoted(key)
            dataset = dataset.join(
                side.frame(dataset.sparkSession).toDF(key, output), matches, "left"
            ).drop(key)
        return dataset

    def _save_data(self, spark: SparkSession, path: str) -> None:
        for side, name in zip(self._sides, ("rows", "cols"), strict=True):
            side.frame(spark).write.parquet(f"{path}/{name}")
        storage.write_bytes(
            spark, f"{path}/state", archive.dumps(schema.COCLUSTERING.of(self.summary))
        )

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        state = archive.loads(storage.read_bytes(spark, f"{path}/state"), f"the model at {path}")
        frames = [spark.read.parquet(f"{path}/{name}") for name in ("rows", "cols")]
        return cls(
            [_Side(storage.to_table(frame), frame.schema) for frame in frames],
            CoClusteringSummary(**schema.COCLUSTERING.arguments(state)),
        )


def _count(name: str) -> tuple[Param, Callable, Callable]:
    doc, rule = "how many; unset, it is inferred", f"from 1 to {MAX_CLUSTERS}"
    return declare(name, doc, TypeConverters.toInt, rule, lambda value: 1 <= value <= MAX_CLUSTERS)


@documented
class LSHCoClustering(KeywordEstimator, CoClusteringParams, Saveable):
    """Clusters the rows and the columns of a binary matrix together, and infers the counts.

    >>> pairs = [(a, b) for a in range(12) for b in range(12) if a % 2 == b % 2]
    >>> edges = spark.createDataFrame(pairs, ["row", "col"])
    >>> LSHCoClustering(maxIter=2).fit(edges).summary.rowClusterSizes
    [6, 6]
    """

    # The model has tables of these names, so these two Params stay with the estimator.
    rowClusters, getRowClusters, setRowClusters = _count("rowClusters")
    colClusters, getColClusters, setColClusters = _count("colClusters")

    def _fit(self, dataset: DataFrame) -> LSHCoClusteringModel:
        require_batch(dataset)
        check_versions(dataset.sparkSession)
        names = self.getRowCol(), self.getColCol()
        counts = self.getRowClusters(), self.getColClusters()
        with packed_edges(dataset, *names, skip=self.getHandleInvalid() == "skip") as graph:
            partition, history = cocluster(graph, self.getSeed(), self.getMaxIter(), counts)
        sides = [
            _Side(
                pa.table({"id": ids, "cluster": labels.astype(np.int32)}),
                StructType()
                .add("id", find_field(dataset, name).dataType)
                .add("cluster", "integer"),
            )
            for ids, labels, name in zip(
                graph.ids, (partition.own, partition.other), names, strict=True
            )
        ]
        rows, columns = (sizes.astype(int).tolist() for sizes in partition.sizes())
        summary = CoClusteringSummary(
            partition.bits(),
            rows,
            columns,
            partition.edges.astype(np.int64),
            history,
            graph.skipped,
        )
        shared = self.copy().setParams(rowClusters=None, colClusters=None)
        return shared._hand_over(LSHCoClusteringModel(sides, summary))
