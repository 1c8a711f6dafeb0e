"""`sparklsh cocluster`"""

import argparse
import json

import numpy as np
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as sf

from sparklsh.arrays import Array
from sparklsh.cli.inputs import open_input
from sparklsh.cli.output import Output
from sparklsh.cli.report.reports import cocluster_report
from sparklsh.errors import InputError, without_passwords
from sparklsh.ml.coclustering import LSHCoClustering, LSHCoClusteringModel
from sparklsh.spark.features import find_field, quoted
from sparklsh.spark.filesystem import file_system

ENTRIES = ("rows", "cols", "report.html", "summary.json")
_PIXELS = 400  # a side of the picture; more would not show on the page


def run(spark: SparkSession, options: argparse.Namespace) -> None:
    files = file_system(spark)
    output = Output(files, options.output, ENTRIES, options.overwrite, [options.input])
    edges = open_input(spark, options).ids(spark)
    others = [name for name in edges.columns if name not in (options.row, options.col)]
    if len(edges.columns) < 2:
        raise InputError(f"an edge list needs two columns, and this has only '{edges.columns[0]}'")
    if {"row", "col"} <= set(others) and not (options.row or options.col):
        others = ["row", "col"]
    row, col = (
        find_field(edges, name or others.pop(0)).name for name in (options.row, options.col)
    )
    print(f"Rows: {row!r}; columns: {col!r}", flush=True)
    model = LSHCoClustering(
        rowCol=row,
        colCol=col,
        seed=options.seed,
        maxIter=options.max_iter,
        rowClusters=options.row_clusters,
        colClusters=options.col_clusters,
        handleInvalid=options.on_invalid,
    ).fit(edges)
    found = model.summary
    summary = {
        "row_clusters": len(found.rowClusterSizes),
        "col_clusters": len(found.colClusterSizes),
        "rows": sum(found.rowClusterSizes),
        "cols": sum(found.colClusterSizes),
        "edges": int(found.blockEdges.sum()),
        "edges_skipped": found.edges_skipped,
        "description_length": found.descriptionLength,
        "history": found.history,
        "row_cluster_sizes": found.rowClusterSizes,
        "col_cluster_sizes": found.colClusterSizes,
    }
    with output.staged() as folder:
        model.rowClusters.write.parquet(f"{folder}/rows")
        model.colClusters.write.parquet(f"{folder}/cols")
        density = _reordered(
            edges.select(quoted(row).alias("row"), quoted(col).alias("col")), model
        )
        files.write_text(
            f"{folder}/report.html", cocluster_report(summary, density, found.blockEdges)
        )
        files.write_text(f"{folder}/summary.json", json.dumps(summary, indent=1))
    print(
        f"{summary['row_clusters']:,} row clusters and {summary['col_clusters']:,} column clusters"
    )
    print(without_passwords(f"Results are in {options.output}; open {output / 'report.html'}"))


def _reordered(edges: DataFrame, model: LSHCoClusteringModel) -> Array:
    """The matrix in cluster order, as the density of each pixel."""
    edges, spans = edges.distinct(), []
    sides = (
        ("row", model.rowClusters, model.summary.rowClusterSizes),
        ("col", model.colClusters, model.summary.colClusterSizes),
    )
    for name, clusters, sizes in sides:
        count, pixels = sum(sizes), min(_PIXELS, sum(sizes))
        place = sf.row_number().over(Window.orderBy("cluster", sf.xxhash64("id"))).cast("long") - 1
        placed = clusters.select(
            sf.col("id").alias(name), sf.floor(place * pixels / count).alias(f"{name}_pixel")
        )
        edges = edges.join(placed, name)
        spans.append(np.bincount(np.arange(count) * pixels // count))
    rows, columns, counts = np.array(edges.groupBy("row_pixel", "col_pixel").count().collect()).T
    density = np.zeros((len(spans[0]), len(spans[1])))
    density[rows, columns] = counts
    return density / np.outer(*spans)
