"""Near-duplicate search as a pyspark.ml transformer."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

from pyspark.ml import Transformer
from pyspark.ml.param import TypeConverters
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import StringType

from sparklsh import progress
from sparklsh.engine.features import find_field, quoted, require_absent
from sparklsh.engine.session import broadcast_budget
from sparklsh.engine.spark_data import Source
from sparklsh.engine.tasks.duplicates import Duplicates, chain_ends, find_duplicates
from sparklsh.engine.tasks.ranking import Ranked, ranked
from sparklsh.engine.versions import check_versions
from sparklsh.errors import InputError
from sparklsh.ml.params import Approximate, Seeded, Validating, column, declare, documented
from sparklsh.ml.persistence import Saveable

OUTPUT = "duplicateOf"
_MARK_BYTES = 64  # of a row of marks in Java, besides its ids


@dataclass(frozen=True)
class DeduplicationSummary:
    rows: int
    rows_skipped: int
    duplicates: int
    recall: float  # of the audited rows that have a duplicate, the share for which one is found
    audited_duplicates: int


@documented
class LSHDeduplicator(Transformer, Seeded, Validating, Approximate, Saveable):
    """Marks each row whose cosine with a preferred row is `minSimilarity` or more.

    `duplicateOf` is that row's id, or null in the rows to keep. The search runs at once, and
    sets `summary`.

    >>> rows = [(1, [1.0, 0.0], 5), (2, [0.9, 0.1], 9), (3, [0.0, 1.0], 7)]
    >>> df = spark.createDataFrame(rows, ["id", "features", "length"])
    >>> marked = LSHDeduplicator(priorityCol="length", groupCol="group").transform(df)
    >>> [(row.duplicateOf, row.group) for row in marked.orderBy("id").collect()]
    [(2, 2), (None, 2), (None, 3)]
    """

    featuresCol, getFeaturesCol, setFeaturesCol = column(
        "featuresCol", "Vectors, or arrays of numbers"
    )
    idCol, getIdCol, setIdCol = column("idCol", "an id for each row, of any ordered type")
    priorityCol, getPriorityCol, setPriorityCol = column(
        "priorityCol", "of two duplicates the higher value is kept; otherwise the smaller id"
    )
    similarityCol, getSimilarityCol, setSimilarityCol = column(
        "similarityCol", "the output cosine with duplicateOf; unset, none"
    )
    groupCol, getGroupCol, setGroupCol = column(
        "groupCol", "the output id of the kept row that a row's chain ends at; unset, none"
    )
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

    def match(self, dataset: DataFrame, reference: DataFrame) -> DataFrame:
        """As `transform`, but `duplicateOf` is an id in the reference.

        Neither table is compared with itself. `priorityCol` is a column of the reference, and
        chooses among several duplicates there.
        """
        return self._marked(dataset, self._find(dataset, reference), chains=False)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self._marked(dataset, self._find(dataset), chains=True)

    def _find(self, dataset: DataFrame, reference: DataFrame | None = None) -> Duplicates:
        if dataset.isStreaming or (reference is not None and reference.isStreaming):
            raise InputError("deduplication needs all rows at once, so it cannot take a stream")
        check_versions(dataset.sparkSession)
        require_absent(
            dataset, [OUTPUT, *filter(None, (self.getSimilarityCol(), self.getGroupCol()))]
        )
        with progress.bar(self.getShowProgress()), ExitStack() as cleanup:

            def rank(frame: DataFrame, priority: str | None) -> Ranked:
                source = Source(
                    frame, self.getFeaturesCol(), skip=self.getHandleInvalid() == "skip"
                )
                return ranked(source, self.getIdCol(), priority, cleanup)

            table = rank(dataset, self.getPriorityCol() if reference is None else None)
            try:
                originals = None if reference is None else rank(reference, self.getPriorityCol())
            except InputError as error:
                raise InputError(f"in the reference, {error}") from None
            effort = self.getMinSimilarity(), self.getTargetRecall(), self.getSeed()
            found = find_duplicates(table, originals, *effort)
        census, plan = found.census, found.plan
        self.summary = DeduplicationSummary(
            census.rows, census.skipped, found.count, plan.recall, plan.audited
        )
        if plan.audited:
            progress.log.info(
                "audited recall %.4f, on %d rows with a duplicate", plan.recall, plan.audited
            )
        return found

    def _marked(self, dataset: DataFrame, found: Duplicates, chains: bool) -> DataFrame:
        field, marks = find_field(dataset, self.getIdCol()), found.pairs
        own, key = quoted(field.name), f"{self.uid}_id"
        columns = [sf.col("id").alias(key), sf.col(OUTPUT)]
        if name := self.getSimilarityCol():
            columns.append(sf.col("similarity").alias(name))
        if group := self.getGroupCol():
            marks = marks.join(chain_ends(marks), "id") if chains else marks
            columns.append(sf.col("group" if chains else OUTPUT).alias(group))
        marks = marks.select(*columns)
        # Then the table's own rows, vectors and all, stay where they are.
        size = _MARK_BYTES * found.count + 2 * found.key_bytes
        marks = sf.broadcast(marks) if size < broadcast_budget(dataset.sparkSession) else marks
        marked = dataset.join(marks, own == quoted(key), "left").drop(key)
        if not group:
            return marked
        kind = field.dataType if marked.schema[group].dataType == field.dataType else StringType()
        return marked.withColumn(group, sf.coalesce(quoted(group).cast(kind), own.cast(kind)))
