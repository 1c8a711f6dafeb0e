"""`sparklsh dedup` marks the rows that nearly repeat another, and reports on them."""

import json
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.cli.compared import ComparedTable, numbered, read_tables, require_written
from sparklsh.cli.features import FEATURES, naming
from sparklsh.cli.options import Flags
from sparklsh.cli.output import Output
from sparklsh.cli.report.duplicates import Example, dedup_report
from sparklsh.cli.saved_model import handling
from sparklsh.errors import InputError, without_passwords
from sparklsh.ml.deduplication import LSHDeduplicator
from sparklsh.options import DEDUPLICATION
from sparklsh.spark.features import find_column, quoted
from sparklsh.spark.filesystem import file_system
from sparklsh.spark.jobs.duplicates import OUTPUT, Duplicates
from sparklsh.spark.jobs.embedding import joined_text

ENTRIES = ("rows", "report.html", "summary.json")
_STRICTER = (0.8, 0.85, 0.9, 0.92, 0.95, 0.97, 0.99, 0.999)  # thresholds that people choose
_EXAMPLES_A_BAND = 4  # so that all bands of similarity fit on two screens
_COMPARED_CHARACTERS = 20_000  # an example is cut here, as the driver compares it word by word


def run(spark: SparkSession, options: Flags) -> None:
    files = file_system(spark)
    inputs = [path for path in (options.input, options.against) if path]
    output = Output(files, options.output, ENTRIES, options.overwrite, inputs, ("reference",))
    with ExitStack() as cleanup:
        table, reference = _by_wording(*read_tables(spark, options, cleanup))
        if reference and reference.has_new_columns:
            output.include("reference")
        with output.staged() as folder:
            table = table.materialised(f"{folder}/fixed-rows")
            if reference:
                reference = reference.materialised(f"{folder}/fixed-reference")
            summary, examples = _mark(table, reference, options, folder)
            files.write_text(f"{folder}/report.html", dedup_report(summary, examples))
            files.write_text(f"{folder}/summary.json", json.dumps(summary, indent=1))
    _tell(summary, output)


def _by_wording(
    table: ComparedTable, reference: ComparedTable | None
) -> tuple[ComparedTable, ComparedTable | None]:
    """Add the texts' wording to embeddings, or refuse embeddings that would mislead without it."""
    tables = [each for each in (table, reference) if each and each.features]
    if all(each.has_texts for each in tables):
        return table.with_wording(), reference.with_wording() if reference else None
    for each in tables:
        if each.origin and (cause := each.origin.why_misleading):
            raise InputError(f"{cause}; deduplicate the texts themselves, with --embed COLUMN")
    return table, reference


def _mark(
    table: ComparedTable, reference: ComparedTable | None, options: Flags, folder: str
) -> tuple[dict[str, Any], list[Example]]:
    """Search, and write the marked rows. Returns the summary, and example pairs for the report."""
    finder = LSHDeduplicator(**options.params(DEDUPLICATION)).setParams(
        featuresCol=FEATURES,
        idCol=table.id,
        priorityCol=(reference or table).priority,
        handleInvalid=handling(options.on_invalid),
    )
    others = reference.frame.withColumn(table.id, quoted(reference.id)) if reference else None
    with naming(table.features):
        found = finder._find(table.frame, others)
    least = finder.getMinSimilarity()
    thresholds = [least, *(value for value in _STRICTER if value > least)]
    summary = asdict(found.summary) | {
        "min_similarity": least,
        "chains": finder.getChains(),
        "features": table.features,
        "id": table.id,
        "numbered": numbered(table, reference),
        "priority": options.priority,
        "against": options.against and without_passwords(options.against),
        "embedding_model": table.origin.embedder.model if table.origin else None,
        "duplicates_by_threshold": _count_by_threshold(found, thresholds),
    }
    progress.stage("writing")
    table.write(finder._marked(found), f"{folder}/rows")
    spark = table.frame.sparkSession
    require_written(spark, f"{folder}/rows", OUTPUT, found.table.rows, found.marks.count)
    if reference and reference.has_new_columns:
        reference.write(reference.frame, f"{folder}/reference")
    return summary, _examples(found, thresholds, table, reference or table)


def _count_by_threshold(found: Duplicates, thresholds: list[float]) -> dict[str, int]:
    reached = [sf.count_if(sf.col("best") >= value) for value in thresholds]
    counts = list(found.marks.frame.select(*reached).collect()[0])
    counts[0] = found.marks.count  # exactly, whereas `best` may have been rounded to float32
    return dict(zip(map(str, thresholds), counts, strict=True))


def _examples(
    found: Duplicates, thresholds: list[float], table: ComparedTable, originals: ComparedTable
) -> list[Example]:
    """Pick a few pairs from each band between two thresholds, the least similar first."""
    if not found.marks.count:
        return []
    band = sum((sf.col("similarity") >= value).cast("int") for value in thresholds)
    chosen = found.marks.frame.select("*", sf.lit(band).alias("band"))
    place = sf.expr("row_number() over (partition by band order by xxhash64(key))")
    chosen = chosen.withColumn("place", place).where(sf.col("place") <= _EXAMPLES_A_BAND)
    chosen = found.table.with_ids(sf.broadcast(chosen), "key", "id")
    chosen = _texts(table).toDF("id", "own").join(sf.broadcast(chosen), "id")
    chosen = _texts(originals).toDF(OUTPUT, "other").join(sf.broadcast(chosen), OUTPUT)
    rows = chosen.select("similarity", "id", "own", OUTPUT, "other").collect()
    return sorted(
        Example(cosine, str(own_id), _cut(own or ""), str(other_id), _cut(other or ""))
        for cosine, own_id, own, other_id, other in rows
    )


def _texts(table: ComparedTable) -> DataFrame:
    """Select each row's id, and the start of the text that the report shows for it."""
    text = joined_text(table.frame, table.shown) if table.shown else sf.lit("")
    ids = find_column(table.frame, table.id)
    return table.frame.select(ids, sf.substring(text, 1, _COMPARED_CHARACTERS + 1))


def _cut(text: str) -> str:
    if len(text) <= _COMPARED_CHARACTERS:
        return text
    return f"{text[:_COMPARED_CHARACTERS]} [cut after {_COMPARED_CHARACTERS:,} characters]"


def _tell(summary: dict[str, Any], output: Output) -> None:
    progress.say(
        f"{summary['duplicates']:,} of {summary['rows']:,} are duplicates at a cosine of "
        f"{summary['min_similarity']:g}"
    )
    if summary["orphans"]:
        about = "About " if summary["orphans_estimated"] else ""
        progress.say(
            f"{about}{summary['orphans']:,} of them have no kept row that close; "
            "without --chains, only copies of kept rows are marked"
        )
    rows, report = (without_passwords(output / name) for name in ("rows", "report.html"))
    progress.say(f"Keep the rows of {rows} whose {OUTPUT} is null; open {report}")
