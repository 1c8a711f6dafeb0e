"""Near-duplicate search as a pyspark.ml transformer."""

import warnings
from typing import Self

from pyspark.ml import Transformer
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql.types import DoubleType, FloatType

from sparklsh import progress
from sparklsh.errors import InputError
from sparklsh.ml.params import KeywordParams, with_params
from sparklsh.ml.persistence import Saveable
from sparklsh.options import DEDUPLICATION
from sparklsh.pairs.planning import SearchSettings
from sparklsh.spark.features import FeatureSource, find_field, quoted, require_absent
from sparklsh.spark.jobs.duplicates import (
    OUTPUT,
    DeduplicationSummary,
    Duplicates,
    find_duplicates,
    with_marks,
)
from sparklsh.spark.jobs.embedding import Origin
from sparklsh.spark.jobs.keys import KeyedTable
from sparklsh.spark.session import check_versions


@with_params(DEDUPLICATION)
class LSHDeduplicator(Transformer, KeywordParams, Saveable):
    """Marks each row whose cosine with a kept row is `minSimilarity` or more.

    `duplicateOf` is that row's id, or null in the rows to keep. The search runs at once, and
    sets `summary`.

    >>> rows = [(1, [1.0, 0.0], 5), (2, [0.9, 0.1], 9), (3, [0.0, 1.0], 7)]
    >>> df = spark.createDataFrame(rows, ["id", "features", "length"])
    >>> marked = LSHDeduplicator(priorityCol="length", groupCol="group").transform(df)
    >>> [(row.duplicateOf, row.group) for row in marked.orderBy("id").collect()]
    [(2, 2), (None, 2), (None, 3)]
    """

    summary: DeduplicationSummary | None = None  # of the latest search

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        # Releases without the Param `chains` always followed them. Later ones save their default.
        return cls()._setDefault(chains=True)

    def match(self, dataset: DataFrame, reference: DataFrame) -> DataFrame:
        """Mark the rows that repeat a row of the reference, with the id of the nearest such row.

        Neither table is compared with itself. If `priorityCol` is set, it is a column of the
        reference, and chooses among several duplicates there. Reference rows that have a
        `duplicateOf` of their own are left out.
        """
        return self._marked(self._find(dataset, reference))

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self._marked(self._find(dataset))

    def _find(self, dataset: DataFrame, reference: DataFrame | None = None) -> Duplicates:
        if dataset.isStreaming or (reference is not None and reference.isStreaming):
            raise InputError("deduplication needs all rows at once, so it cannot take a stream")
        check_versions(dataset.sparkSession)
        outputs = [OUTPUT, self.getSimilarityCol(), self.getGroupCol()]
        require_absent(dataset, [name for name in outputs if name])
        table = self._keyed(dataset, self.getPriorityCol() if reference is None else None)
        other = None
        if reference is not None:
            try:
                other = self._keyed(_unmarked(reference), self.getPriorityCol())
            except InputError as error:
                raise InputError(f"in the reference, {error}") from None
        settings = SearchSettings(
            threshold=self.getMinSimilarity(),
            target_recall=self.getTargetRecall(),
            seed=self.getSeed(),
            chains=self.getChains(),
            check_threshold=self.getCheckThreshold(),
        )
        with progress.bar(self.getShowProgress()):
            found = find_duplicates(table, other, settings)
        self.summary = found.summary
        return found

    def _keyed(self, frame: DataFrame, priority: str | None) -> KeyedTable:
        origin = Origin.of(find_field(frame, self.getFeaturesCol()))
        if origin and origin.why_misleading:
            warnings.warn(
                f"{origin.why_misleading}, and may be marked; `sparklsh dedup --embed COLUMN` also "
                "compares their wording",
                stacklevel=2,
            )
        source = FeatureSource(frame, self.getFeaturesCol(), skip=self.getHandleInvalid() == "skip")
        return KeyedTable.of(source, self.getIdCol(), priority)

    def _marked(self, found: Duplicates) -> DataFrame:
        return with_marks(found, self.getSimilarityCol(), self.getGroupCol())


def _unmarked(reference: DataFrame) -> DataFrame:
    """Leave out the rows that an earlier search has marked."""
    if OUTPUT.lower() not in map(str.lower, reference.columns):
        return reference
    field = find_field(reference, OUTPUT)
    is_kept = quoted(field.name).isNull()
    if isinstance(field.dataType, FloatType | DoubleType):  # pandas turns null into NaN
        is_kept |= sf.isnan(quoted(field.name))
    return reference.where(is_kept)
