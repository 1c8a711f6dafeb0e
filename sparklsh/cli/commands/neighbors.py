"""`sparklsh neighbors` lists each row's nearest rows, in its own table or in another."""

import json
from contextlib import ExitStack, nullcontext
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.cli.compared import (
    ComparedTable,
    in_reference,
    numbered,
    read_tables,
    require_written,
)
from sparklsh.cli.features import FEATURES, naming
from sparklsh.cli.options import Flags
from sparklsh.cli.output import Output
from sparklsh.cli.saved_model import handling
from sparklsh.errors import InputError, without_passwords
from sparklsh.ml.neighbors import LSHNeighbors, NeighborsSummary
from sparklsh.options import NEIGHBORS
from sparklsh.spark.features import count_rows, find_column
from sparklsh.spark.filesystem import file_system
from sparklsh.spark.session import keep

ENTRIES = ("rows", "summary.json")


def run(spark: SparkSession, options: Flags) -> None:
    finder = LSHNeighbors(**options.params(NEIGHBORS)).setParams(
        featuresCol=FEATURES,
        excludeSelf=not options.against,
        handleInvalid=handling(options.on_invalid),
    )
    files = file_system(spark)
    inputs = [path for path in (options.input, options.against) if path]
    output = Output(files, options.output, ENTRIES, options.overwrite, inputs, ("reference",))
    with ExitStack() as cleanup:
        table, reference = read_tables(spark, options, cleanup)
        if reference and reference.frame.isEmpty():
            raise InputError(f"the reference {options.against} has no rows")
        if reference and reference.has_new_columns:
            output.include("reference")
        with output.staged() as folder:
            table = table.materialised(f"{folder}/fixed-rows")
            if reference:
                reference = reference.materialised(f"{folder}/fixed-reference")
            found, searched = _search(finder, table, reference)
            summary = _summary(finder, searched, table, reference, options)

            progress.stage("searching")
            if table.has_texts:  # they are sorted to be written, which would search twice
                keep(found, cleanup, StorageLevel.DISK_ONLY)
            table.write(found, f"{folder}/rows")
            rows = summary["rows"] + summary["rows_skipped"]
            require_written(spark, f"{folder}/rows", options.neighbors_col, rows, summary["rows"])
            if reference and reference.has_new_columns:
                reference.write(reference.frame, f"{folder}/reference")
            files.write_text(f"{folder}/summary.json", json.dumps(summary, indent=1))
    _tell(summary, output)


def _search(
    finder: LSHNeighbors, table: ComparedTable, reference: ComparedTable | None
) -> tuple[DataFrame, NeighborsSummary]:
    """Build the index and audit it. The frame searches when it is read."""
    if reference is None and table.frame.isEmpty():  # no index can be built, and none is needed
        neighbour = sf.struct(
            find_column(table.frame, table.id).alias("id"), sf.lit(0.0).alias("distance")
        )
        found = table.frame.withColumn(finder.getNeighborsCol(), sf.array(neighbour))
        return found, NeighborsSummary(0, 0, shards=0, queries=0, queries_skipped=0)
    indexed = reference or table
    with in_reference() if reference else nullcontext(), naming(indexed.features):
        model = finder.setIdCol(indexed.id).fit(indexed.frame)
    with naming(table.features):
        return model.transform(table.frame), model.summary


def _summary(
    finder: LSHNeighbors,
    searched: NeighborsSummary,
    table: ComparedTable,
    reference: ComparedTable | None,
    options: Flags,
) -> dict[str, Any]:
    return {
        "k": finder.getK(),
        "rows": searched.queries,
        "rows_skipped": searched.queries_skipped,
        "reference_rows": searched.rows,
        "reference_rows_skipped": searched.rows_skipped,
        "recall": searched.recall,
        "target_recall": finder.getTargetRecall(),
        "audited_queries": searched.audited_queries,
        "shards": searched.shards,
        "distance": finder.getDistanceMeasure(),
        "features": table.features,
        "id": (reference or table).id,
        "numbered": numbered(table, reference),
        "against": options.against and without_passwords(options.against),
        "embedding_model": table.origin.embedder.model if table.origin else None,
    }


def _tell(summary: dict[str, Any], output: Output) -> None:
    how = "exactly"
    if audited := summary["audited_queries"]:
        how = f"at a recall of {summary['recall']:.3f}, as measured on {audited:,} of them"
    progress.say(
        f"Listed up to {summary['k']:,} nearest by {summary['distance']} distance for "
        f"{count_rows(summary['rows'])}, {how}"
    )
    if skipped := summary["rows_skipped"]:
        progress.say(f"Skipped {count_rows(skipped)} of the input, whose lists are null")
    if summary["against"] and (skipped := summary["reference_rows_skipped"]):
        progress.say(f"Skipped {count_rows(skipped)} of the reference")
    rows = without_passwords(output / "rows")
    named = summary["against"] or "that table"
    if "reference" in output.entries:
        named = without_passwords(output / "reference")
    progress.say(f"The lists are in {rows}; their ids are column '{summary['id']}' of {named}")
