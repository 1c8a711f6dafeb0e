"""Nearest neighbours as a pyspark.ml estimator."""

import math
from dataclasses import dataclass
from typing import Self

from pyspark.ml import Model
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql.types import DataType, StructField

from sparklsh import progress
from sparklsh.errors import InputError
from sparklsh.ml.params import KeywordEstimator, with_params
from sparklsh.ml.persistence import Saveable
from sparklsh.options import NEIGHBORS
from sparklsh.pairs.neighbours.audit import Request
from sparklsh.saved import archive
from sparklsh.spark import storage
from sparklsh.spark.data import require_batch
from sparklsh.spark.features import FeatureSource, find_field, quoted, require_absent
from sparklsh.spark.jobs.keys import KeyedTable
from sparklsh.spark.jobs.neighbours.answering import as_neighbours, plan_answers
from sparklsh.spark.jobs.neighbours.building import Built, build_index, load_index
from sparklsh.spark.jobs.neighbours.ids import have_equal_bytes, id_as_bytes
from sparklsh.spark.session import check_versions


@dataclass
class NeighborsSummary:
    """Describes the reference, and the queries of the last `transform`."""

    rows: int
    rows_skipped: int
    shards: int
    queries: int | None = None  # None before the first `transform`, and for a stream
    queries_skipped: int | None = None
    recall: float | None = None  # measured against an exact search; 1 if the search is exact
    audited_queries: int = 0


@with_params(NEIGHBORS)
class LSHNeighborsModel(Model, Saveable):
    """Holds an index of the reference. `transform` lists each query's nearest rows of it.

    >>> df = spark.createDataFrame([("a", [0.0]), ("b", [3.0])], ["id", "features"])
    >>> model = LSHNeighbors(distanceMeasure="euclidean").fit(df)
    >>> model.transform(spark.createDataFrame([([2.0],)], ["features"])).first().neighbors
    [Row(id='b', distance=1.0), Row(id='a', distance=2.0)]
    """

    def __init__(self, built: Built, id_type: DataType) -> None:
        super().__init__()
        self._built = built
        self._id_type = id_type
        rows = int(built.index.router.sizes.sum())
        # Copies share it, since `transform` with extra Params works on a copy.
        self.summary = NeighborsSummary(rows, built.rows_skipped, built.index.shards)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        index, output = self._built.index, self.getNeighborsCol()
        check_versions(dataset.sparkSession)
        require_absent(dataset, [output])
        if (self.getDistanceMeasure() == "cosine") != index.router.cosine:
            raise InputError("the index was built for the other distanceMeasure; fit again")
        source = FeatureSource(
            dataset, self.getFeaturesCol(), skip=self.getHandleInvalid() == "skip"
        )
        own_id = self._own_id(dataset) if self.getExcludeSelf() else None
        limit = math.inf if self.getMaxDistance() is None else self.getMaxDistance()
        request = Request(self.getK(), self.getTargetRecall(), limit, own_id is not None)

        with progress.bar(self.getShowProgress()):
            plan, sample = plan_answers(index, source, own_id, request, self.getSeed())
        self.summary.recall, self.summary.audited_queries = plan.recall, plan.audited
        self.summary.queries = sample.count if sample else None
        self.summary.queries_skipped = sample.skipped if sample else None

        found = index.with_lists(source, output, request, plan.effort, sample)
        return found.withColumn(output, as_neighbours(output, own_id, self._id_type, request.k))

    def _own_id(self, dataset: DataFrame) -> Column:
        field = find_field(dataset, self.getIdCol())
        if not have_equal_bytes(field.dataType, self._id_type):
            raise InputError(
                f"excludeSelf compares ids, but column '{field.name}' holds "
                f"{field.dataType.simpleString()} and the reference's held "
                f"{self._id_type.simpleString()}; cast it"
            )
        return id_as_bytes(quoted(field.name), field.dataType)

    def _save_data(self, spark: SparkSession, path: str) -> None:
        built = self._built
        built.index.save_rows(spark, f"{path}/rows")
        state = {
            "router": built.index.router,
            "id": StructField("id", self._id_type).jsonValue(),
            "size": built.size,
            "rows_skipped": built.rows_skipped,
        }
        storage.write_bytes(spark, f"{path}/state", archive.dumps(state))

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        state = storage.SparkFolder(spark, path).state()
        index = load_index(spark, f"{path}/rows", state["router"], state["size"])
        built = Built(index, state["size"], state["rows_skipped"])
        return cls(built, StructField.fromJson(state["id"]).dataType)


@with_params(NEIGHBORS)
class LSHNeighbors(KeywordEstimator, Saveable):
    """Indexes a reference table, so that any rows can find their k nearest rows in it.

    >>> rows = [(1, [1.0, 0.0]), (2, [0.9, 0.1]), (3, [0.0, 1.0])]
    >>> df = spark.createDataFrame(rows, ["id", "features"])
    >>> found = LSHNeighbors(k=1, excludeSelf=True).fit(df).transform(df)
    >>> [row.neighbors[0].id for row in found.orderBy("id").collect()]
    [2, 1, 2]
    """

    def _fit(self, dataset: DataFrame) -> LSHNeighborsModel:
        require_batch(dataset)
        check_versions(dataset.sparkSession)
        source = FeatureSource(
            dataset, self.getFeaturesCol(), skip=self.getHandleInvalid() == "skip"
        )
        table = KeyedTable.of(source, self.getIdCol())
        with progress.bar(self.getShowProgress()):
            built = build_index(table, self.getDistanceMeasure() == "cosine", self.getSeed())
        return self._hand_over(LSHNeighborsModel(built, table.id.dataType))
