"""Describes clusters for `--describe`, by their distinctive words and their nearest texts."""

from collections import defaultdict
from dataclasses import replace
from itertools import islice

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as sf

from sparklsh.arrays import Array
from sparklsh.cli.report.clusters import LISTED, SHOWN_CHARACTERS, Clusters, shorten
from sparklsh.cli.report.words import vocabulary, words_of
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.spark.features import quoted
from sparklsh.spark.jobs.embedding import joined_text
from sparklsh.spark.storage import to_table

_DISTINCTIVE_WORDS = 6  # for each cluster, which fit on a line
_SEARCHED_WORDS = 90_000  # in the report's search box, which they enlarge by under 1 MB
_EXAMPLES = 3  # different texts shown for each cluster
_CANDIDATES = 8  # nearest rows of a cluster, among which its examples are chosen
_MOST_DESCRIBED = 20_000  # clusters, the largest ones, so that the driver reads only so much
_READ_TEXTS = 200_000  # in all, which takes the driver some seconds
_MOST_TEXTS_EACH = 500  # of a cluster; they show its common words as well as all of them would
_READ_CHARACTERS = 1000  # at the start of a text, which show its subject
_LEAST_SHARING = 3  # a word that fewer different texts have may be a stray's, or someone's name
_ENOUGH_TEXTS = 25  # fewer different ones name a cluster worse than its earlier words do


def describe(
    clusters: Clusters,
    model: ClusteringModel,
    frame: DataFrame,
    assigned: DataFrame,
    columns: list[str],
) -> Clusters:
    """Add words and examples. `frame` is what the model takes, and `assigned` what it gives."""
    text = joined_text(frame, columns)
    label = quoted(model.getPredictionCol())
    described = clusters.largest(_MOST_DESCRIBED)
    is_described = label.isNotNull()
    if len(described) < len(clusters.sizes):
        is_described = _among(model.getPredictionCol(), described)

    start = sf.substring(text, 1, _READ_CHARACTERS)
    texts = assigned.where(is_described).select(label.alias("cluster"), start.alias("text"))
    labels, sampled = _sample(texts, min(_MOST_TEXTS_EACH, _READ_TEXTS // len(described)))
    searched = _SEARCHED_WORDS // min(len(described), LISTED)
    words = vocabulary(labels, sampled, clusters.sizes, _DISTINCTIVE_WORDS, searched)

    needed = filter(None, [model.getFeaturesCol(), model.getWeightCol()])
    shown = sf.substring(text, 1, SHOWN_CHARACTERS + 1).alias("sparklsh_text")
    nearest = model.representatives(frame.select(*map(quoted, needed), shown), _CANDIDATES)
    examples = _examples(nearest.where(is_described).select(label, "sparklsh_text"))

    different = _different(labels, sampled)
    shared = {c: _shared(own, different[c]) for c, own in words.distinctive.items()}
    clusters = replace(
        clusters,
        words=words.distinctive,
        examples=examples,
        searched=words.common,
        shared_words={c: own for c, own in shared.items() if own},
    )
    return _with_earlier_words(clusters, model, different)


def _different(labels: Array, texts: list[str]) -> dict[int, set[str]]:
    """Gather each cluster's different texts, in lower case."""
    different = defaultdict(set)
    for cluster, text in zip(labels.tolist(), texts, strict=True):
        different[cluster].add(text.lower())
    return different


def _shared(words: list[str], texts: set[str]) -> list[str]:
    """Keep the words that several of the texts have whole, and not as part of another word."""

    def is_shared(word: str) -> bool:
        users = (text for text in texts if word in text and word in words_of(text))
        return len(list(islice(users, _LEAST_SHARING))) == _LEAST_SHARING

    return list(filter(is_shared, words))


def _with_earlier_words(
    clusters: Clusters, model: ClusteringModel, different: dict[int, set[str]]
) -> Clusters:
    """After an update, do not let a few new texts rename an old cluster."""
    earlier = model._legend.words if model._legend else {}
    words, shared = dict(clusters.words or {}), dict(clusters.shared_words)
    examples, searched = dict(clusters.examples), dict(clusters.searched)
    for change in model.summary.changes or []:
        if change["status"] == "new":
            continue
        c, is_quiet = change["cluster"], change["status"] == "quiet"
        count = len(different.get(c, ()))
        if c in earlier and (is_quiet or count < _ENOUGH_TEXTS):
            shared.pop(c, None)
        words[c] = shared.get(c) or earlier.get(c, [])
        if is_quiet and count < _ENOUGH_TEXTS:  # these may all be strays, or the tails of others
            examples.pop(c, None)
            searched.pop(c, None)
    return replace(clusters, words=words, shared_words=shared, examples=examples, searched=searched)


def _sample(texts: DataFrame, most: int) -> tuple[Array, list[str]]:
    """Fetch up to `most` texts of each cluster, chosen by their hashes, with their clusters."""
    shuffled = Window.partitionBy("cluster").orderBy(sf.xxhash64("text"))
    texts = texts.dropna().withColumn("place", sf.row_number().over(shuffled))
    return _fetched(texts.where(sf.col("place") <= most).drop("place"))


def _examples(nearest: DataFrame) -> dict[int, list[str]]:
    """Take the first few texts of each cluster that differ from one another."""
    labels, texts = _fetched(nearest)
    examples: dict[int, list[str]] = {}
    for cluster, text in zip(labels.tolist(), texts, strict=True):
        known = examples.setdefault(cluster, [])
        example = shorten(text or "", SHOWN_CHARACTERS)
        if example and len(known) < _EXAMPLES and example.lower() not in map(str.lower, known):
            known.append(example)
    return examples


def _among(column: str, numbers: Array) -> Column:
    """Test the column against the numbers. `isin` would call Java once for each."""
    name = column.replace("`", "``")
    return sf.expr(f"`{name}` in ({', '.join(map(str, numbers))})")


def _fetched(labelled: DataFrame) -> tuple[Array, list[str]]:
    # PySpark's mapInArrow parses the columns' names, and the user's may hold dots or backticks.
    table = to_table(labelled.toDF("cluster", "text"))
    return table[0].to_numpy(), table[1].to_pylist()
