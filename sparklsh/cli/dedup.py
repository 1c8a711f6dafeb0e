"""`sparklsh dedup`"""

import argparse
import json
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.cli.bundle import handling
from sparklsh.cli.inputs import (
    EMBEDDING,
    announce,
    choose_features,
    naming,
    open_input,
    with_embedding,
    with_features,
)
from sparklsh.engine.features import find_field, quoted, require_absent
from sparklsh.engine.store.filesystem import file_system
from sparklsh.engine.tasks.embedding import Embedder
from sparklsh.files.output import Output
from sparklsh.files.preprocessing import FEATURES
from sparklsh.ml.deduplication import OUTPUT, LSHDeduplicator
from sparklsh.report.duplicates import Example, dedup_report

ENTRIES = ("rows", "report.html", "summary.json")
_STRICTER = (0.8, 0.85, 0.9, 0.92, 0.95, 0.97, 0.99, 0.999)  # thresholds that people choose
_EXAMPLES_A_BAND = 4  # so that all bands fit on two screens
_SHOWN_CHARACTERS = 400  # enough to tell two texts apart


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    files, inputs = file_system(spark), [path for path in (options.input, options.against) if path]
    output = Output(files, options.output, ENTRIES, options.overwrite, inputs)
    with ExitStack() as cleanup:
        table = _Table.open(spark, options, options.input, cleanup)
        against = _Table.open(spark, options, options.against, cleanup) if options.against else None
        if against and against.is_new:
            output = Output(
                files, options.output, ("reference", *ENTRIES), options.overwrite, inputs
            )
        finder = LSHDeduplicator(
            featuresCol=FEATURES,
            idCol=table.id,
            priorityCol=options.priority,
            similarityCol=options.similarity,
            groupCol=options.group,
            minSimilarity=options.min_similarity,
            targetRecall=options.target_recall,
            seed=options.seed,
            handleInvalid=handling(options.on_invalid),
        )
        with naming(table.features):
            found = finder._find(table.frame, against.like(table) if against else None)
        summary, thresholds = _summary(finder, found.pairs, table, options)
        progress.stage("writing")
        with output.staged() as folder:
            finder._marked(table.written(), found, chains=not against).write.parquet(
                f"{folder}/rows"
            )
            if against and against.is_new:
                against.written().write.parquet(f"{folder}/reference")
            examples = _examples(found.pairs, thresholds, table, against or table)
            files.write_text(f"{folder}/report.html", dedup_report(summary, examples))
            files.write_text(f"{folder}/summary.json", json.dumps(summary, indent=1))
    progress.say(
        f"{summary['duplicates']:,} of {summary['rows']:,} are duplicates at a cosine of "
        f"{summary['min_similarity']:g}"
    )
    progress.say(
        f"Keep the rows of {output / 'rows'} whose {OUTPUT} is null; open {output / 'report.html'}"
    )


@dataclass(frozen=True)
class _Table:
    frame: DataFrame  # with the features, and an id
    id: str
    features: list[str]
    shown: str | None  # the column that example pairs show
    is_embedded: bool
    is_new: bool  # whether it has vectors or ids that the input lacks

    @classmethod
    def open(
        cls, spark: SparkSession, options: argparse.Namespace, path: str, cleanup: ExitStack
    ) -> "_Table":
        progress.stage("reading")
        columns = open_input(spark, options, path=path)
        names = {name.lower(): name for name in columns.sheet.columns}
        numbered = (
            names.get("row") if columns.table.format == "npy" and "file" not in names else None
        )
        options = argparse.Namespace(
            **vars(options) | {"id": options.id or names.get("id") or numbered}
        )
        # A reference may be an earlier run's rows, whose texts need no second embedding.
        if path == options.against and options.embed and EMBEDDING in names:
            options.describe, options.features = options.describe or options.embed, [EMBEDDING]
            options.embed = options.embedding_model = None
        require_absent(columns.sheet, [EMBEDDING] * bool(options.embed))
        features = choose_features(columns, options)
        announce(columns, options, features)
        embedder = Embedder.named(options.embedding_model) if options.embed else None
        frame = with_features(spark, columns, features, embedder, options.on_invalid, cleanup)[0]
        if options.id is None:
            progress.say(f"{path} has no id column, so its rows get one, `id`")
            frame = frame.select(sf.monotonically_increasing_id().alias("id"), "*")
        texts = (name for name in columns.texts if name != options.id)
        shown = options.describe or options.embed or next(texts, None)
        is_embedded = embedder is not None
        return cls(
            frame, options.id or "id", features, shown, is_embedded, is_embedded or not options.id
        )

    def like(self, other: "_Table") -> DataFrame:
        """With its id under the other's name."""
        return self.frame.withColumn(other.id, quoted(self.id))

    def written(self) -> DataFrame:
        return with_embedding(self.frame) if self.is_embedded else self.frame.drop(FEATURES)

    def texts(self, key: str, name: str) -> DataFrame:
        shown = self.shown and find_field(self.frame, self.shown).name
        text = quoted(shown).cast("string") if shown else sf.lit("")
        ids = quoted(find_field(self.frame, self.id).name)
        return self.frame.select(
            ids.alias(key), sf.substring(text, 1, _SHOWN_CHARACTERS).alias(name)
        )


def _summary(
    finder: LSHDeduplicator, pairs: DataFrame, table: _Table, options: argparse.Namespace
) -> tuple[dict[str, Any], list[float]]:
    """Also the thresholds that it counts duplicates at."""
    assert finder.summary is not None
    least = finder.getMinSimilarity()
    thresholds = [least, *(value for value in _STRICTER if value > least)]
    counts = pairs.select(*(sf.count_if(sf.col("best") >= t) for t in thresholds)).collect()[0]
    removed = [finder.summary.duplicates, *counts[1:]]
    summary = asdict(finder.summary) | {
        "min_similarity": least,
        "features": table.features,
        "id": table.id,
        "priority": options.priority,
        "against": options.against,
        "embedding_model": Embedder.named(options.embedding_model).model if options.embed else None,
        "duplicates_by_threshold": dict(zip(map(str, thresholds), removed, strict=True)),
    }
    return summary, thresholds


def _examples(
    pairs: DataFrame, thresholds: list[float], table: _Table, originals: _Table
) -> list[Example]:
    """A few pairs from each band of similarity, the least similar first."""
    band = sum((sf.col("similarity") >= value).cast("int") for value in thresholds)
    chosen = pairs.select("*", sf.lit(band).alias("band"), sf.xxhash64("id").alias("lot"))
    place = sf.expr("row_number() over (partition by band order by lot)")
    chosen = chosen.withColumn("place", place).where(sf.col("place") <= _EXAMPLES_A_BAND)
    for side, key, name in ((table, "id", "own"), (originals, OUTPUT, "other")):
        chosen = side.texts(key, name).join(sf.broadcast(chosen), key)
    rows = chosen.select("similarity", "id", "own", OUTPUT, "other").collect()
    return sorted(Example(s, str(a), x or "", str(b), y or "") for s, a, x, b, y in rows)
