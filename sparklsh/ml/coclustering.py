"""Co-clustering of an edge list as a pyspark.ml estimator."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
from pyspark.ml import Model
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import DataType, StructType

from sparklsh.arrays import Array
from sparklsh.coclustering.loop import cocluster
from sparklsh.ml.params import KeywordEstimator, with_params
from sparklsh.ml.persistence import Saveable
from sparklsh.options import COCLUSTERING, COCLUSTERING_MODEL
from sparklsh.saved import archive, schema
from sparklsh.spark import storage
from sparklsh.spark.data import require_batch
from sparklsh.spark.features import find_column, find_field, quoted, require_absent
from sparklsh.spark.jobs.edges import packed_edges
from sparklsh.spark.session import check_versions


@dataclass(frozen=True, eq=False)
class CoClusteringSummary:
    descriptionLength: float  # bits
    rowClusterSizes: list[int]
    colClusterSizes: list[int]
    blockEdges: Array  # (row clusters, column clusters) counts of distinct edges
    history: list[dict[str, float]]
    edges_skipped: int


@dataclass(frozen=True, eq=False)
class _Labels:
    """One side's ids and their clusters, on the driver."""

    table: pa.Table
    schema: StructType

    @classmethod
    def of(cls, ids: pa.ChunkedArray, id_type: DataType, labels: Array) -> "_Labels":
        table = pa.table({"id": ids, "cluster": labels.astype(np.int32)})
        return cls(table, StructType().add("id", id_type).add("cluster", "integer"))

    def frame(self, spark: SparkSession) -> DataFrame:
        return storage.to_frame(spark, self.table, self.schema)


@with_params(COCLUSTERING_MODEL)
class LSHCoClusteringModel(Model, Saveable):
    """Holds the clusters of both sides. `transform` adds `rowCluster` and `colCluster` to edges.

    >>> pairs = [(a, b) for a in range(12) for b in range(12) if a % 2 == b % 2]
    >>> edges = spark.createDataFrame(pairs, ["row", "col"])
    >>> LSHCoClustering(maxIter=0).fit(edges).transform(edges).columns
    ['row', 'col', 'rowCluster', 'colCluster']
    """

    def __init__(self, sides: list[_Labels], summary: CoClusteringSummary) -> None:
        super().__init__()
        self._sides = sides
        self.summary = summary

    @property
    def rowClusters(self) -> DataFrame:
        """Return the `id` and the `cluster` of each row. Cluster 0 is the largest."""
        return self._sides[0].frame(SparkSession.active())

    @property
    def colClusters(self) -> DataFrame:
        """Return the `id` and the `cluster` of each column. Cluster 0 is the largest."""
        return self._sides[1].frame(SparkSession.active())

    def _transform(self, dataset: DataFrame) -> DataFrame:
        """Add `rowCluster` and `colCluster`, which are null for an id that the fit did not see."""
        outputs = ["rowCluster", "colCluster"]
        require_absent(dataset, outputs)
        key = f"{self.uid}_id"
        inputs = self.getRowCol(), self.getColCol()
        for side, name, output in zip(self._sides, inputs, outputs, strict=True):
            labels = side.frame(dataset.sparkSession).toDF(key, output)
            same_id = find_column(dataset, name) == quoted(key)
            dataset = dataset.join(labels, same_id, "left").drop(key)
        return dataset

    def _save_data(self, spark: SparkSession, path: str) -> None:
        for side, name in zip(self._sides, ("rows", "cols"), strict=True):
            side.frame(spark).write.parquet(f"{path}/{name}")
        state = archive.dumps(schema.COCLUSTERING.of(self.summary))
        storage.write_bytes(spark, f"{path}/state", state)

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        state = storage.SparkFolder(spark, path).state()
        frames = [spark.read.parquet(f"{path}/{name}") for name in ("rows", "cols")]
        sides = [_Labels(storage.to_table(frame), frame.schema) for frame in frames]
        return cls(sides, CoClusteringSummary(**schema.COCLUSTERING.arguments(state)))


@with_params(COCLUSTERING)
class LSHCoClustering(KeywordEstimator, Saveable):
    """Clusters the rows and the columns of a binary matrix together, and infers the counts.

    >>> pairs = [(a, b) for a in range(12) for b in range(12) if a % 2 == b % 2]
    >>> edges = spark.createDataFrame(pairs, ["row", "col"])
    >>> LSHCoClustering(maxIter=2).fit(edges).summary.rowClusterSizes
    [6, 6]
    """

    def _fit(self, dataset: DataFrame) -> LSHCoClusteringModel:
        require_batch(dataset)
        check_versions(dataset.sparkSession)
        names = self.getRowCol(), self.getColCol()
        counts = self.getRowClusters(), self.getColClusters()
        with packed_edges(dataset, *names, skip=self.getHandleInvalid() == "skip") as graph:
            partition, history = cocluster(graph, self.getSeed(), self.getMaxIter(), counts)
        id_types = [find_field(dataset, name).dataType for name in names]
        sides = list(map(_Labels.of, graph.ids, id_types, (partition.own, partition.other)))
        rows, columns = (sizes.astype(int).tolist() for sizes in partition.sizes())
        edges = partition.edges.astype(np.int64)
        summary = CoClusteringSummary(
            partition.bits(), rows, columns, edges, history, graph.skipped
        )
        shared = self.copy().setParams(rowClusters=None, colClusters=None)
        return shared._hand_over(LSHCoClusteringModel(sides, summary))
