"""`sparklsh dedup`"""

import argparse
import json
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.cli.bundle import handling
from sparklsh.cli.features import FEATURES, named_embedder, naming, with_features
from sparklsh.cli.inputs import announce, choose_features, described_columns, open_input
from sparklsh.cli.output import Output
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.listing import literal
from sparklsh.cli.reading.text.priority import priority_by_value
from sparklsh.cli.report.duplicates import Example, dedup_report
from sparklsh.errors import InputError, NoRowsError, without_passwords
from sparklsh.ml.deduplication import OUTPUT, Found, LSHDeduplicator
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.stored import EMBEDDING, HASH
from sparklsh.spark.features import find_field, quoted
from sparklsh.spark.filesystem import file_system
from sparklsh.spark.jobs.embedding import Origin, joined_text, with_embedding, wording_column

ENTRIES = ("rows", "report.html", "summary.json")
_PLACE = "sparklsh_place"
_PRIORITY = "sparklsh_priority"  # the values of a priority column that holds text
_PLAIN = "sparklsh_embedding"  # as it is written out, while the features also hold the wording
_STRICTER = (0.8, 0.85, 0.9, 0.92, 0.95, 0.97, 0.99, 0.999)  # thresholds that people choose
_EXAMPLES_A_BAND = 4  # so that all bands fit on two screens
_COMPARED_CHARACTERS = 20_000  # of an example, which the driver compares word by word


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    files, inputs = file_system(spark), [path for path in (options.input, options.against) if path]
    output = Output(files, options.output, ENTRIES, options.overwrite, inputs, ("reference",))
    with ExitStack() as cleanup:
        table = _Table.open(spark, options, options.input, cleanup)
        against = _Table.open(spark, options, options.against, cleanup) if options.against else None
        if against:
            _require_one_model(table, against)
        # Wording can be compared only if both tables have their texts.
        by_wording = all(each.is_embedded for each in (table, against) if each and each.features)
        table = table.comparable(by_wording)
        against = against.comparable(by_wording) if against else None
        if against and against.is_new:
            output.include("reference")
        with output.staged() as folder:
            table = table.fixed(f"{folder}/fixed-rows")
            against = against.fixed(f"{folder}/fixed-reference") if against else None
            summary = _mark(table, against, options, folder)
    _tell(summary, output)


def _mark(
    table: "_Table", against: "_Table | None", options: argparse.Namespace, folder: str
) -> dict[str, Any]:
    """Search, and write the rows and the report. Returns the summary."""
    finder = LSHDeduplicator(
        featuresCol=FEATURES,
        idCol=table.id,
        priorityCol=(against or table).priority,
        similarityCol=options.similarity,
        groupCol=options.group,
        minSimilarity=options.min_similarity,
        chains=options.chains,
        checkThreshold=options.check_threshold,
        targetRecall=options.target_recall,
        seed=options.seed,
        handleInvalid=handling(options.on_invalid),
    )
    with naming(table.features):
        found = finder._find(table.frame, against.like(table) if against else None)
    summary, thresholds = _summary(finder, found.marks.frame, table, options)
    progress.stage("writing")
    table.write(finder._marked(found), f"{folder}/rows")
    spark = table.frame.sparkSession
    _require_all_written(spark.read.parquet(literal(f"{folder}/rows")), found)
    if against and against.is_new:
        against.write(against.frame, f"{folder}/reference")
    examples = _examples(found, thresholds, table, against or table)
    files = file_system(spark)
    files.write_text(f"{folder}/report.html", dedup_report(summary, examples))
    files.write_text(f"{folder}/summary.json", json.dumps(summary, indent=1))
    return summary


def _require_all_written(written: DataFrame, found: Found) -> None:
    rows, marks = written.select(sf.count("*"), sf.count(OUTPUT)).collect()[0]
    if (rows, marks) != (found.table.rows, found.marks.count):
        raise InputError(
            f"the search marked {found.marks.count:,} of {found.table.rows:,} rows, but "
            f"{marks:,} of {rows:,} were written. The input has changed meanwhile; run again"
        )


def _require_one_model(table: "_Table", against: "_Table") -> None:
    mine, theirs = table.origin, against.origin
    if mine and theirs and not mine.embedder.is_like(theirs.embedder):
        raise InputError(
            f"the reference was embedded with {theirs.embedder.title}, and the input with "
            f"{mine.embedder.title}; their vectors cannot be compared"
        )


def _tell(summary: dict[str, Any], output: Output) -> None:
    progress.say(
        f"{summary['duplicates']:,} of {summary['rows']:,} are duplicates at a cosine of "
        f"{summary['min_similarity']:g}"
    )
    if summary["orphans"]:
        progress.say(
            f"{'About ' * summary['orphans_estimated']}{summary['orphans']:,} of them have no "
            "kept row that close; without --chains, only copies of kept rows are marked"
        )
    rows, report = (without_passwords(output / name) for name in ("rows", "report.html"))
    progress.say(f"Keep the rows of {rows} whose {OUTPUT} is null; open {report}")


@dataclass(frozen=True)
class _Table:
    frame: DataFrame  # with the features, and an id
    id: str
    features: list[str]  # none if the table has no rows
    shown: list[str]  # the columns that example pairs show
    origin: Origin | None = None  # of the features, if sparklsh embedded them now or earlier
    priority: str | None = None  # the column that ranks its rows
    is_embedded: bool = False  # whether the features stand for texts that the table has
    is_new: bool = False  # whether it has vectors or ids that the input lacks
    has_own_vectors: bool = False  # whether the features only repeat one of its columns

    @classmethod
    def open(
        cls, spark: SparkSession, options: argparse.Namespace, path: str, cleanup: ExitStack
    ) -> "_Table":
        progress.stage("reading")
        frame = spark.range(0)
        try:
            columns = open_input(spark, options, path=path)
            frame = columns.typed(spark)
            return cls._of(spark, columns, _for_table(options, columns), path, cleanup)
        except NoRowsError:
            progress.say(f"{without_passwords(path)} has no rows")
        id_name = options.id or "id"
        if id_name not in frame.columns:
            frame = frame.withColumn(id_name, sf.lit(None).cast("long"))
        return cls(frame.withColumn(FEATURES, sf.array().cast("array<float>")), id_name, [], [])

    @classmethod
    def _of(
        cls,
        spark: SparkSession,
        columns: Columns,
        options: argparse.Namespace,
        path: str,
        cleanup: ExitStack,
    ) -> "_Table":
        features, embedder = choose_features(columns, options), named_embedder(options)
        if not (embedder or options.features):
            features, embedder = _texts_behind(columns, features, path)
        announce(columns, options, features)
        priority = options.priority if path == (options.against or options.input) else None
        values = None
        if priority:  # before any embedding, since an ambiguous column is refused
            reading = options.decimal, columns.table.semicolons
            values = priority_by_value(columns.typed(spark), priority, *reading)
        frame = with_features(spark, columns, features, embedder, options.on_invalid, cleanup)[0]
        if values is not None:
            frame, priority = frame.withColumn(_PRIORITY, values), _PRIORITY
        if options.id is None:
            progress.say(f"{without_passwords(path)} has no id column, so its rows get one, `id`")
            frame = frame.select(sf.monotonically_increasing_id().alias("id"), "*")
        texts = [n for n in columns.texts if n not in (options.id, HASH) and n in frame.columns]
        return cls(
            frame,
            options.id or "id",
            features,
            described_columns(options) or (features if embedder else texts[:1]),
            Origin.of(frame.schema[FEATURES]),
            priority,
            is_embedded=embedder is not None,
            is_new=not options.id or (embedder is not None and HASH not in frame.columns),
            has_own_vectors=columns.has_own_vectors(features),
        )

    def comparable(self, by_wording: bool) -> "_Table":
        """Give the table with the features that the search compares. See `texts.wording`."""
        if self.origin is None:
            return self
        frame = self.frame
        if self.is_embedded:
            frame = frame.withColumn(_PLAIN, quoted(FEATURES))
            frame = frame.withMetadata(_PLAIN, self.origin.metadata)
        if by_wording:
            frame = frame.withColumn(FEATURES, wording_column(frame, _PLAIN))
        elif self.origin.unknown_texts or self.origin.long_texts:
            raise InputError(
                f"of the embedded texts, {self.origin.long_texts:,} were long and "
                f"{self.origin.unknown_texts:,} mostly unknown to the model, so different ones "
                "have similar vectors; deduplicate the texts themselves, with --embed COLUMN"
            )
        return replace(self, frame=frame)

    def fixed(self, path: str) -> "_Table":
        """With its new ids and vectors read from disk. Made a second time, they could differ."""
        if not (self.is_new or self.is_embedded):
            return self
        frame = self.frame.drop(FEATURES) if self.has_own_vectors else self.frame
        if self.is_embedded:
            frame = frame.withColumn(_PLACE, sf.monotonically_increasing_id())
        frame.write.parquet(path)
        frame = frame.sparkSession.read.parquet(literal(path))
        if self.has_own_vectors:
            frame = frame.withColumn(FEATURES, quoted(self.features[0]))
        return replace(self, frame=frame)

    def like(self, other: "_Table") -> DataFrame:
        """The table with its id under the other's name."""
        return self.frame.withColumn(other.id, quoted(self.id))

    def write(self, frame: DataFrame, path: str) -> None:
        """Write the table's rows. Beside embedding them, putting them in order costs little."""
        if self.is_embedded:
            frame = with_embedding(frame.orderBy(_PLACE).drop(_PLACE), _PLAIN)
        frame.drop(FEATURES, _PRIORITY).write.parquet(path)

    def texts(self, key: str, name: str) -> DataFrame:
        text = joined_text(self.frame, self.shown) if self.shown else sf.lit("")
        ids = quoted(find_field(self.frame, self.id).name)
        text = sf.substring(text, 1, _COMPARED_CHARACTERS + 1)
        return self.frame.select(ids.alias(key), text.alias(name))


def _for_table(options: argparse.Namespace, columns: Columns) -> argparse.Namespace:
    """The options as they apply to one of the two tables."""
    names = {name.lower(): name for name in columns.sheet.columns}
    numbered = names.get("row") if columns.table.format == "npy" and "file" not in names else None
    options = argparse.Namespace(**vars(options))
    options.id = options.id or names.get("id") or numbered
    return options


def _texts_behind(
    columns: Columns, features: list[str], path: str
) -> tuple[list[str], Embedder | None]:
    """Give the texts and the embedder that made the features, or else the features and None."""
    origin = Origin.of(find_field(columns.sheet, features[0]))
    if origin and set(origin.columns) <= set(columns.sheet.columns):
        return origin.columns, origin.embedder
    if origin is None and features == [EMBEDDING] and HASH in columns.sheet.columns:
        raise InputError(
            f"{path} no longer says which texts '{EMBEDDING}' was made from. Name them with "
            f"--embed COLUMN, which uses these vectors again; or pass --features {EMBEDDING}"
        )
    return features, None


def _summary(
    finder: LSHDeduplicator, marks: DataFrame, table: _Table, options: argparse.Namespace
) -> tuple[dict[str, Any], list[float]]:
    """The summary, and the thresholds at which it counts duplicates."""
    assert finder.summary is not None
    least = finder.getMinSimilarity()
    thresholds = [least, *(value for value in _STRICTER if value > least)]
    counts = marks.select(*(sf.count_if(sf.col("best") >= t) for t in thresholds)).collect()[0]
    removed = [finder.summary.duplicates, *counts[1:]]
    summary = asdict(finder.summary) | {
        "min_similarity": least,
        "chains": finder.getChains(),
        "features": table.features,
        "id": table.id,
        "priority": options.priority,
        "against": options.against and without_passwords(options.against),
        "embedding_model": table.origin.embedder.model if table.origin else None,
        "duplicates_by_threshold": dict(zip(map(str, thresholds), removed, strict=True)),
    }
    return summary, thresholds


def _examples(
    found: Found, thresholds: list[float], table: _Table, originals: _Table
) -> list[Example]:
    """A few pairs from each band of similarity, the least similar first."""
    if not found.marks.count:
        return []
    band = sum((sf.col("similarity") >= value).cast("int") for value in thresholds)
    chosen = found.marks.frame.select("*", sf.lit(band).alias("band"))
    place = sf.expr("row_number() over (partition by band order by xxhash64(key))")
    chosen = chosen.withColumn("place", place).where(sf.col("place") <= _EXAMPLES_A_BAND)
    chosen = found.table.with_ids(sf.broadcast(chosen), "key", "id")
    for side, key, name in ((table, "id", "own"), (originals, OUTPUT, "other")):
        chosen = side.texts(key, name).join(sf.broadcast(chosen), key)
    rows = chosen.select("similarity", "id", "own", OUTPUT, "other").collect()
    return sorted(
        Example(cosine, str(own_id), _marked_cut(own), str(other_id), _marked_cut(other))
        for cosine, own_id, own, other_id, other in rows
    )


def _marked_cut(text: str | None) -> str:
    text = text or ""
    if len(text) <= _COMPARED_CHARACTERS:
        return text
    return f"{text[:_COMPARED_CHARACTERS]} [cut after {_COMPARED_CHARACTERS:,} characters]"
