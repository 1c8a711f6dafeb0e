"""Merging the tallies of all partitions, so that the driver's share does not grow with them."""

import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame

from sparklsh.arrays import Array, order_by, runs, spans
from sparklsh.engine.session import (
    binary_values,
    collect_bytes,
    result_budget,
    settle_worker,
    shipped,
    small_batches,
)
from sparklsh.fitting.tallies import Tallies, Tally, merge_tallies

PIECES = "shard int, piece binary"
_DIRECT_PARTITIONS = 4
_SHARD_BYTES = 16 << 20
_PIECE_BYTES = 1 << 20


def aggregate(
    frame: DataFrame,
    task: Callable[[Iterator[pa.RecordBatch]], Tallies],
    result_bytes: int,
    partitions: int | None = None,
    *,
    of_blocks: bool = False,
) -> Tallies:
    """Run a task on the Arrow batches of each partition, and merge the results."""
    spark = frame.sparkSession
    budget = result_budget(spark)
    direct = (
        partitions is not None
        and partitions <= _DIRECT_PARTITIONS
        and partitions * result_bytes < budget
    )
    shards = 1 if direct else shard_count(result_bytes, budget)
    with shipped(spark, task) as fetch, small_batches(spark, of_blocks=of_blocks):

        def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            settle_worker()
            for shard, piece in cut_pieces(fetch()(iter(batches)), shards):
                yield pa.RecordBatch.from_pydict(
                    {"shard": pa.array([shard], pa.int32()), "piece": [piece]}
                )

        pieces = frame.mapInArrow(run, PIECES)
        if direct:
            return _merge_pieces(collect_bytes(pieces.select("piece")))
        return reduce_pieces(pieces, shards, by_partition=result_bytes > budget)


def shard_count(result_bytes: int, budget: float) -> int:
    return max(1, math.ceil(result_bytes / min(_SHARD_BYTES, 0.75 * budget)))


def cut_pieces(tallies: Tallies, shards: int) -> Iterator[tuple[int, bytes]]:
    """Serialise tallies in small pieces, so that equal keys go to the same shard."""
    context = TaskContext.get()
    origin = context.partitionId() if context else 0
    small: Tallies = {}
    for name, tally in tallies.items():
        if (
            not isinstance(tally, Tally)
            or not len(tally.keys)
            or (shards == 1 and tally.nbytes < _PIECE_BYTES)
        ):
            small[name] = tally
            continue
        homes = (tally.keys % shards).astype(np.intp)
        order = order_by(homes)
        for shard, run in runs(homes[order]):
            for span in spans(run.stop - run.start, _PIECE_BYTES * len(order) // tally.nbytes):
                piece = (origin, {name: tally.take(span if shards == 1 else order[run][span])})
                yield partition_labels(shards)[shard], pickle.dumps(piece, pickle.HIGHEST_PROTOCOL)
    yield partition_labels(shards)[0], pickle.dumps((origin, small), pickle.HIGHEST_PROTOCOL)


def reduce_pieces(pieces: DataFrame, shards: int, *, by_partition: bool = False) -> Tallies:
    def merge(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        settle_worker()
        for _, piece in cut_pieces(_merge_pieces(binary_values(batches, "piece")), 1):
            yield pa.RecordBatch.from_pydict({"piece": [piece]})

    reduced = pieces.repartition(shards, "shard").mapInArrow(merge, "piece binary")
    return _merge_pieces(collect_bytes(reduced, by_partition=by_partition))


def _merge_pieces(pieces: Iterable[Any]) -> Tallies:
    """Add in the order of the pieces' origins, not of their arrival, while memory allows."""
    by_origin: dict[int, list[Tallies]] = defaultdict(list)
    held, allowance = 0, 8 * _SHARD_BYTES

    def merge_held() -> Tallies:
        return merge_tallies(part for origin in sorted(by_origin) for part in by_origin.pop(origin))

    for piece in pieces:
        origin, tallies = pickle.loads(piece)
        by_origin[origin].append(tallies)
        held += len(piece)
        if held > allowance:
            merged = merge_held()
            by_origin[-1], held = (
                [merged],
                sum(getattr(tally, "nbytes", 0) for tally in merged.values()),
            )
            allowance = max(allowance, 2 * held)
    return merge_held()


@cache
def partition_labels(count: int) -> list[int]:
    """Integers that `repartition(count, column)` sends to partitions 0, 1, ...

    Plain 0, 1, ... would collide and leave a third of them empty. Were Spark ever to change its
    hash, only the balance would suffer.
    """
    candidates = np.arange(32 * count + 64, dtype=np.uint32)
    labels = np.arange(count)
    labels[_murmur3(candidates).view(np.int32) % count] = candidates
    return labels.tolist()


def _murmur3(values: Array) -> Array:
    """Spark's hash of an int column."""

    def rotate(words: Array, bits: int) -> Array:
        return words << np.uint32(bits) | words >> np.uint32(32 - bits)

    state = rotate(values * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593) ^ np.uint32(42)
    state = (rotate(state, 13) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ state >> np.uint32(shift)) * np.uint32(factor)
    return state
