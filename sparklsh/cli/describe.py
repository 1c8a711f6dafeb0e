"""What `--describe` says of the clusters: their nearest texts and distinctive words."""

from dataclasses import replace

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as sf

from sparklsh.arrays import Array
from sparklsh.cli.report.clusters import LISTED, SHOWN_CHARACTERS, Clusters, shorten
from sparklsh.cli.report.words import vocabulary
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.spark.features import quoted
from sparklsh.spark.jobs.embedding import joined_text
from sparklsh.spark.storage import to_table

_WORDS = 6  # fit on a line
_SEARCHED_WORDS = 90_000  # in all, which adds under 1 MB to the report
_NEAREST = 8  # rows, among which
_SHOWN = 3  # the first few that differ are shown
_MOST_DESCRIBED = 20_000  # clusters, the largest ones, so that the driver reads only so much
_READ_TEXTS = 200_000  # in all, which takes the driver some seconds
_MOST_TEXTS_EACH = 500  # show a cluster's common words as well as all of them would
_READ_CHARACTERS = 1000  # of a text, which show its subject


def describe(
    clusters: Clusters,
    model: ClusteringModel,
    frame: DataFrame,
    assigned: DataFrame,
    columns: list[str],
) -> Clusters:
    """`frame` is what the model takes, and `assigned` has its predictions."""
    text, label = joined_text(frame, columns), quoted(model.getPredictionCol())
    described = clusters.largest(_MOST_DESCRIBED)
    wanted = label.isNotNull()
    if len(described) < len(clusters.sizes):
        wanted = _among(model.getPredictionCol(), described)
    start = sf.substring(text, 1, _READ_CHARACTERS)
    texts = assigned.where(wanted).select(label.alias("cluster"), start.alias("text"))
    lots = Window.partitionBy("cluster").orderBy(sf.xxhash64("text"))
    texts = texts.dropna().withColumn("lot", sf.row_number().over(lots))
    each = min(_MOST_TEXTS_EACH, _READ_TEXTS // len(described))
    labels, some = _fetched(texts.where(sf.col("lot") <= each).drop("lot"))
    searched = _SEARCHED_WORDS // min(len(described), LISTED)
    words = vocabulary(labels, some, clusters.sizes, _WORDS, searched)

    shown = sf.substring(text, 1, SHOWN_CHARACTERS + 1).alias("sparklsh_text")
    weight = [quoted(name) for name in [model.getWeightCol()] if name]
    nearest = model.representatives(frame.select(model.getFeaturesCol(), shown, *weight), _NEAREST)
    labels, some = _fetched(nearest.where(wanted).select(label, "sparklsh_text"))
    examples: dict[int, list[str]] = {}
    for cluster, example in zip(labels.tolist(), some, strict=True):
        known, example = examples.setdefault(cluster, []), shorten(example or "", SHOWN_CHARACTERS)
        if example and len(known) < _SHOWN and example.lower() not in map(str.lower, known):
            known.append(example)
    return replace(clusters, words=words.distinctive, examples=examples, searched=words.common)


def _among(column: str, numbers: Array) -> Column:
    """Test the column against the numbers. `isin` would call Java once for each."""
    name = column.replace("`", "``")
    return sf.expr(f"`{name}` in ({', '.join(map(str, numbers))})")


def _fetched(labelled: DataFrame) -> tuple[Array, list[str]]:
    table = to_table(labelled)
    return (np.empty(0, int), []) if table is None else (table[0].to_numpy(), table[1].to_pylist())
