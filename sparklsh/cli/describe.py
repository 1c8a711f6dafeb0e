"""What `--describe` says of the large clusters: their nearest texts and distinctive words."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from sparklsh.engine.features import find_field, quoted
from sparklsh.engine.tasks.words import distinctive_words
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.report.clusters import LISTED, SHOWN_CHARACTERS, Clusters

_WORDS, _NEAREST, _SHOWN = 6, 8, 3  # of the nearest rows, the first few that differ are shown


def describe(
    clusters: Clusters, model: ClusteringModel, frame: DataFrame, assigned: DataFrame, column: str
) -> Clusters:
    """`frame` is what the model takes, and `assigned` has its predictions."""
    text, label = quoted(find_field(frame, column).name).cast("string"), sf.col("prediction")
    listed = clusters.largest(LISTED)
    sizes = dict(zip(listed.tolist(), clusters.sizes[listed].tolist(), strict=True))
    words = distinctive_words(assigned, label, text, sizes, int(clusters.sizes.sum()), _WORDS)
    shown = sf.substring(text, 1, SHOWN_CHARACTERS + 1).alias("sparklsh_text")
    weight = [quoted(name) for name in [model.getWeightCol()] if name]
    nearest = model.representatives(frame.select(model.getFeaturesCol(), shown, *weight), _NEAREST)
    examples: dict[int, list[str]] = {}
    for cluster, example in (
        nearest.where(label.isin(list(sizes))).select(label, "sparklsh_text").collect()
    ):
        known = examples.setdefault(cluster, [])
        if example and len(known) < _SHOWN and example.lower() not in map(str.lower, known):
            known.append(example)
    return replace(clusters, words=words, examples=examples)
