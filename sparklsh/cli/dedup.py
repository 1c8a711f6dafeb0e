"""`sparklsh dedup`"""

import argparse
import json
from dataclasses import asdict

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.cli.bundle import handling
from sparklsh.cli.inputs import announce, choose_features, naming, open_input
from sparklsh.engine.features import find_field, quoted
from sparklsh.engine.store.filesystem import file_system
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.files.output import Output
from sparklsh.files.preprocessing import FEATURES, check_cells
from sparklsh.ml.deduplication import OUTPUT, LSHDeduplicator
from sparklsh.report.duplicates import Example, dedup_report

ENTRIES = ("rows", "report.html", "summary.json")
_STRICTER = (0.8, 0.85, 0.9, 0.92, 0.95, 0.97, 0.99, 0.999)
_EXAMPLES_A_BAND = 4
_SHOWN_CHARACTERS = 400


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    files = file_system(spark)
    output = Output(files, options.output, ENTRIES, options.overwrite, [options.input])
    columns = open_input(spark, options)
    options.id = options.id or _own_id(columns)
    features = choose_features(columns, options)
    announce(columns, options, features)
    check_cells(columns, features, options.on_invalid)
    frame = columns.with_features(spark, features, FEATURES)
    finder = LSHDeduplicator(
        featuresCol=FEATURES,
        idCol=options.id,
        minSimilarity=options.min_similarity,
        targetRecall=options.target_recall,
        seed=options.seed,
        handleInvalid=handling(options.on_invalid),
    )
    with naming(features):
        found = finder._find(frame)
    assert finder.summary is not None
    least = finder.getMinSimilarity()
    thresholds = [least, *(value for value in _STRICTER if value > least)]
    counts = found.pairs.select(*(sf.count_if(sf.col("best") >= t) for t in thresholds)).collect()[
        0
    ]
    removed = [finder.summary.duplicates, *counts[1:]]
    summary = asdict(finder.summary) | {
        "min_similarity": least,
        "features": features,
        "id": options.id,
        "duplicates_by_threshold": dict(zip(map(str, thresholds), removed, strict=True)),
    }
    with output.staged() as folder:
        finder._marked(frame.drop(FEATURES), found).write.parquet(f"{folder}/rows")
        examples = _examples(frame, found.pairs, thresholds, options.id, _shown(columns, options))
        files.write_text(f"{folder}/report.html", dedup_report(summary, examples))
        files.write_text(f"{folder}/summary.json", json.dumps(summary, indent=1))
    progress.say(
        f"{summary['duplicates']:,} of {summary['rows']:,} are duplicates at a cosine of {least:g}"
    )
    progress.say(
        f"Keep the rows of {output / 'rows'} whose {OUTPUT} is null; open {output / 'report.html'}"
    )


def _own_id(columns: Columns) -> str:
    """A column called id, or the row numbers of a .npy file."""
    numbered = ("row",) if columns.table.format == "npy" else ()
    for name in columns.sheet.columns:
        if name.lower() in ("id", *numbered):
            return name
    raise InputError(
        f"name the id column with --id; the columns are: {', '.join(columns.sheet.columns)}"
    )


def _shown(columns: Columns, options: argparse.Namespace) -> str | None:
    """The column that example pairs show: the one named, or else the first of text."""
    texts = (n for n, p in columns.profiles.items() if not p.is_numeric and n != options.id)
    return options.describe or next(texts, None)


def _examples(
    frame: DataFrame, pairs: DataFrame, thresholds: list[float], id_name: str, shown: str | None
) -> list[Example]:
    """A few pairs from each band of similarity, the least similar first."""
    band = sum((sf.col("similarity") >= value).cast("int") for value in thresholds)
    chosen = pairs.select("*", sf.lit(band).alias("band"), sf.xxhash64("id").alias("lot"))
    place = sf.expr("row_number() over (partition by band order by lot)")
    chosen = chosen.withColumn("place", place).where(sf.col("place") <= _EXAMPLES_A_BAND)
    text = quoted(find_field(frame, shown).name).cast("string") if shown else sf.lit("")
    texts = frame.select(
        quoted(find_field(frame, id_name).name), sf.substring(text, 1, _SHOWN_CHARACTERS)
    )
    for key, name in (("id", "own"), (OUTPUT, "other")):
        chosen = texts.toDF(key, name).join(sf.broadcast(chosen), key)
    rows = chosen.select("similarity", "id", "own", OUTPUT, "other").collect()
    return sorted(Example(s, str(a), x or "", str(b), y or "") for s, a, x, b, y in rows)
