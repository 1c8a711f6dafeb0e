"""Near-duplicate search as a pyspark.ml transformer."""

from dataclasses import dataclass
from typing import Any, Self

from pyspark.ml import Transformer
from pyspark.ml.param import TypeConverters
from pyspark.sql import DataFrame

from sparklsh import progress
from sparklsh.engine.features import find_field, quoted, require_absent
from sparklsh.engine.spark_data import Source
from sparklsh.engine.tasks.duplicates import Duplicates, find_duplicates
from sparklsh.engine.versions import check_versions
from sparklsh.errors import InputError
from sparklsh.ml.params import Approximate, Seeded, Validating, column, declare
from sparklsh.ml.persistence import Saveable

OUTPUT = "duplicateOf"


@dataclass(frozen=True)
class DeduplicationSummary:
    rows: int
    rows_skipped: int
    duplicates: int
    recall: float  # of the audited rows that have a duplicate, the share for which one is found
    audited_duplicates: int


class LSHDeduplicator(Transformer, Seeded, Validating, Approximate, Saveable):
    """Adds `duplicateOf`: a smaller id whose row has a cosine of `minSimilarity` or more, or null.

    Takes its Params as keywords. `transform` does the search at once, and sets `summary`.
    """

    featuresCol, getFeaturesCol, setFeaturesCol = column(
        "featuresCol", "Vectors, or arrays of numbers"
    )
    idCol, getIdCol, setIdCol = column("idCol", "an id for each row, of any ordered type")
    minSimilarity, getMinSimilarity, setMinSimilarity = declare(
        "minSimilarity",
        "the least cosine of two duplicates",
        TypeConverters.toFloat,
        "above 0 and at most 1",
        lambda value: 0 < value <= 1,
    )

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(featuresCol="features", idCol="id", minSimilarity=0.9)
        self._assign(**params)
        self.summary: DeduplicationSummary | None = None

    def setParams(self, **params: Any) -> Self:
        return self._assign(**params)

    def _find(self, dataset: DataFrame) -> Duplicates:
        if dataset.isStreaming:
            raise InputError("deduplication needs all rows at once, so it cannot take a stream")
        check_versions(dataset.sparkSession)
        require_absent(dataset, [OUTPUT])
        source = Source(dataset, self.getFeaturesCol(), skip=self.getHandleInvalid() == "skip")
        effort = self.getMinSimilarity(), self.getTargetRecall(), self.getSeed()
        with progress.bar(self.getShowProgress()):
            found = find_duplicates(source, self.getIdCol(), *effort)
        census, plan = found.census, found.plan
        self.summary = DeduplicationSummary(
            census.rows, census.skipped, found.pairs.count(), plan.recall, plan.audited
        )
        progress.log.info(
            "audited recall %.4f, on %d rows with a duplicate", plan.recall, plan.audited
        )
        return found

    def _marked(self, dataset: DataFrame, found: Duplicates) -> DataFrame:
        key, ids = f"{self.uid}_id", quoted(find_field(dataset, self.getIdCol()).name)
        marks = found.pairs.select("id", OUTPUT).toDF(key, OUTPUT)
        return dataset.join(marks, ids == quoted(key), "left").drop(key)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self._marked(dataset, self._find(dataset))
