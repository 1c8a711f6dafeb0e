"""`sparklsh cocluster` clusters both ends of an edge list, and draws the reordered matrix."""

import json

import numpy as np
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as sf

from sparklsh.arrays import Array
from sparklsh.cli.inputs import open_input
from sparklsh.cli.options import Flags
from sparklsh.cli.output import Output
from sparklsh.cli.report.reports import cocluster_report
from sparklsh.errors import InputError, without_passwords
from sparklsh.ml.coclustering import LSHCoClustering, LSHCoClusteringModel
from sparklsh.options import COCLUSTERING
from sparklsh.spark.features import find_field, quoted
from sparklsh.spark.filesystem import file_system

ENTRIES = ("rows", "cols", "report.html", "summary.json")
_PIXELS = 400  # on each side of the picture; more would not show on the page


def run(spark: SparkSession, options: Flags) -> None:
    files = file_system(spark)
    output = Output(files, options.output, ENTRIES, options.overwrite, [options.input])
    edges = open_input(spark, options).ids(spark)
    row, col = _id_columns(edges, options.row, options.col)
    print(f"Rows: {row!r}; columns: {col!r}", flush=True)
    estimator = LSHCoClustering(**options.params(COCLUSTERING))
    model = estimator.setParams(rowCol=row, colCol=col, handleInvalid=options.on_invalid).fit(edges)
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
        density = _densities(edges.select(quoted(row), quoted(col)).toDF("row", "col"), model)
        report = cocluster_report(summary, density, found.blockEdges)
        files.write_text(f"{folder}/report.html", report)
        files.write_text(f"{folder}/summary.json", json.dumps(summary, indent=1))
    print(
        f"{summary['row_clusters']:,} row clusters and {summary['col_clusters']:,} column clusters"
    )
    print(without_passwords(f"Results are in {options.output}; open {output / 'report.html'}"))


def _id_columns(edges: DataFrame, row: str | None, col: str | None) -> list[str]:
    """Take the columns that are named, or else `row` and `col`, or else the first ones."""
    if len(edges.columns) < 2:
        raise InputError(f"an edge list needs two columns, and this has only '{edges.columns[0]}'")
    if not (row or col) and {"row", "col"} <= set(edges.columns):
        return ["row", "col"]
    others = [name for name in edges.columns if name not in (row, col)]
    return [find_field(edges, name or others.pop(0)).name for name in (row, col)]


def _densities(edges: DataFrame, model: LSHCoClusteringModel) -> Array:
    """Put the matrix in cluster order, and return the share of ones in each pixel of it."""
    edges = edges.distinct()
    nodes_per_pixel = []
    for name, clusters, count in (
        ("row", model.rowClusters, sum(model.summary.rowClusterSizes)),
        ("col", model.colClusters, sum(model.summary.colClusterSizes)),
    ):
        pixels = min(_PIXELS, count)
        place = sf.row_number().over(Window.orderBy("cluster", sf.xxhash64("id"))).cast("long") - 1
        placed = clusters.select("id", sf.floor(place * pixels / count))
        edges = edges.join(placed.toDF(name, f"{name}_pixel"), name)
        nodes_per_pixel.append(np.bincount(np.arange(count) * pixels // count))
    cells = np.outer(*nodes_per_pixel)
    rows, columns, counts = np.array(edges.groupBy("row_pixel", "col_pixel").count().collect()).T
    ones = np.zeros(cells.shape)
    ones[rows, columns] = counts
    return ones / cells
