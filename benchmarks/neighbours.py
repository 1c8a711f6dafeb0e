"""The ten nearest others of every passage: both of our routes, faiss, and Spark's own joins."""

from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml.feature import BucketedRandomProjectionLSH
from pyspark.sql import Window
from pyspark.sql import functions as sf

from benchmarks.harness import Bench, table, timed
from sparklsh.arrays import Array, spans

_ROWS, _K, _RECALL = 400_000, 10, 0.95
_SCORED = 2000  # the first rows, which are in random order
_TIE = 1e-6  # float32 cosines that differ by less are equal
_INDEX_ROW_BYTES = 1560  # a little more than an index holds for a passage
_OURS = "rows, shards, fit, transform, seconds, recall, audited, shuffled B a row, worker MiB, idle"
_JOINED_QUERIES = 100  # `nearestByJoin` scores every pair, so its time is scaled up from these
_MLLIB_ROWS = 4000  # and so does `approxSimilarityJoin`, very nearly, at this recall


def _scorer(rows: Array, queries: int = _SCORED) -> Callable[[Array], float]:
    """Return a function from the first rows' listed ids to their recall. A tie counts."""
    tenth = np.empty(queries)
    for span in spans(queries, 100):
        cosines = rows[span] @ rows.T
        cosines[np.arange(len(cosines)), np.arange(span.start, span.stop)] = -1
        tenth[span] = np.partition(cosines, -_K, axis=1)[:, -_K]

    def recall(ids: Array) -> float:
        cosines = np.einsum("nd,nkd->nk", rows[:queries], rows[ids[:queries]])
        is_other = (ids[:queries] >= 0) & (ids[:queries] != np.arange(queries)[:, None])
        found = np.count_nonzero(is_other & (cosines >= tenth[:, None] - _TIE), axis=1)
        return float(np.minimum(found, _K).mean() / _K)

    return recall


def _ours(bench: Bench, rows: Array, name: str, shard_counts: tuple[int, ...]) -> Iterator[tuple]:
    recall = _scorer(rows)
    runs = [
        {
            "stage": "LSHNeighbors",
            "input": bench.stored(name, rows),
            "params": {"k": _K, "excludeSelf": True, "targetRecall": _RECALL},
            "shard_size": len(rows) * _INDEX_ROW_BYTES // shards if shards > 1 else None,
            "lists": bench.scratch / f"lists-{shards}",
        }
        for shards in shard_counts
    ]
    for run, facts in zip(runs, bench.runs(*runs), strict=True):
        lists = pd.read_parquet(run["lists"], filters=[("id", "<", _SCORED)]).sort_values("id")
        ids = np.array([[each["id"] for each in listed] for listed in lists.neighbors])
        yield (
            f"{len(rows):,}",
            facts["shards"],
            facts["fit"],
            facts["seconds"] - facts["fit"],
            facts["seconds"],
            recall(ids),
            facts["recall"],
            facts["shuffle"] * 2**20 / len(rows),
            facts["worker"],
            facts["idle"],
        )


def neighbours(bench: Bench) -> None:
    rows = np.array(bench.passages[:_ROWS])
    table(_OURS, _ours(bench, rows, "neighbours", (1, 8)))


def neighbours_growth(bench: Bench) -> None:
    """Search four times the rows in eight shards: windows, since there are too few passages."""
    files = sorted(bench.windows(bench.options.windows).glob("*.parquet"))
    parts = [np.stack(pd.read_parquet(file).features) for file in files[:13]]
    rows = np.vstack(parts)[: 4 * _ROWS]

    table(_OURS, _ours(bench, rows, "windows", (8,)))


def neighbours_faiss(bench: Bench) -> None:
    faiss: Any = import_module("faiss")  # its own type hints are wrong
    rows = np.array(bench.passages[:_ROWS])
    recall = _scorer(rows)

    def tuned(index: Any, settings: list[str], name: str) -> str:
        """Raise one parameter until the recall holds, for each of the other settings."""
        timings = []
        for others in settings:
            for value in np.unique(np.geomspace(8, 1024, 80).astype(int)):
                setting = f"{others}{name}={value}"
                faiss.ParameterSpace().set_index_parameters(index, setting)
                if recall(index.search(rows[:_SCORED], _K + 1)[1]) >= _RECALL:
                    timings.append((timed(index.search, rows[:10_000], _K + 1)[1], setting))
                    break
        return min(timings)[1]

    def measured(kind: str, settings: list[str], name: str) -> tuple:
        index = faiss.index_factory(rows.shape[1], kind, faiss.METRIC_INNER_PRODUCT)
        building = timed(index.train, rows)[1] + timed(index.add, rows)[1]
        setting = tuned(index, settings, name)
        faiss.ParameterSpace().set_index_parameters(index, setting)
        (_, ids), searching = timed(index.search, rows, _K + 1)
        return kind, setting, building, searching, building + searching, recall(ids)

    refined = [f"k_factor_rf={factor}," for factor in (3, 6, 12)]
    peers = [(f"IVF{lists},PQ128x4fs,RFlat", refined, "nprobe") for lists in (1264, 2528)]
    peers.append(("HNSW32", [""], "efSearch"))
    table("index, setting, build, search, seconds, recall", (measured(*peer) for peer in peers))


def neighbours_spark(bench: Bench) -> None:
    rows = np.array(bench.passages[:_ROWS])
    table(
        "join, measured on, seconds, scaled to all rows, recall",
        (_nearest_by_join(bench, rows), *_similarity_joins(bench, rows[:_MLLIB_ROWS])),
    )


def _nearest_by_join(bench: Bench, rows: Array) -> tuple:
    with bench.frame("neighbours", rows, ids=True) as frame:
        queries = frame.where(frame.id < _JOINED_QUERIES).toDF("vector", "query").repartition(2)
        score = sf.expr("vector_inner_product(vector, features)")
        joined = queries.nearestByJoin(frame, score, _K + 1, "approx", "similarity")
        pairs, seconds = timed(joined.select("query", "id").toPandas)
    recall = _scorer(rows, _JOINED_QUERIES)(_padded(pairs, _JOINED_QUERIES))
    scaled = seconds * _ROWS / _JOINED_QUERIES
    return "nearestByJoin", f"{_JOINED_QUERIES} queries", seconds, scaled, recall


def _similarity_joins(bench: Bench, rows: Array) -> Iterator[tuple]:
    """Add hash tables until the recall holds. The threshold is the least that lets it."""
    recall = _scorer(rows)
    tenth = np.partition(rows @ rows.T, -_K - 1, axis=1)[:, -_K - 1]
    threshold = float(np.sqrt(2 - 2 * np.quantile(tenth, 0.01)))
    with bench.frame("few", rows, ids=True, as_vectors=True) as frame:
        for tables in (2, 3, 4, 6):
            hashing = BucketedRandomProjectionLSH(
                inputCol="features", outputCol="hashes", bucketLength=1.0, numHashTables=tables
            )
            pairs = hashing.fit(frame).approxSimilarityJoin(frame, frame, threshold)
            pairs = pairs.selectExpr("datasetA.id as query", "datasetB.id as id", "distCol")
            place = sf.row_number().over(Window.partitionBy("query").orderBy("distCol"))
            found, seconds = timed(pairs.withColumn("n", place).where(f"n <= {_K + 1}").toPandas)
            reached = recall(_padded(found, len(rows)))
            scaled = seconds * (_ROWS / len(rows)) ** 2
            yield (
                f"approxSimilarityJoin, {tables} tables",
                f"{len(rows)} rows",
                seconds,
                scaled,
                reached,
            )
            if reached >= _RECALL:
                return


def _padded(pairs: pd.DataFrame, queries: int) -> Array:
    ids = np.full((queries, _K + 1), -1)
    ids[pairs["query"], pairs.groupby("query").cumcount()] = pairs["id"]
    return ids
