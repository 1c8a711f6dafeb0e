"""Runs a task on every partition, and merges the aggregates that it yields.

Few or small aggregates go straight to the driver. Otherwise a shuffle sends equal keys to one
merging task, a shard, so what the driver receives does not grow with the number of partitions.
"""

import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from sparklsh.arrays import order_by, runs, spans
from sparklsh.model.rows.sums_by_key import (
    Aggregates,
    SumsByKey,
    combined,
    merge_aggregates,
    size_of,
)
from sparklsh.spark.broadcast import broadcasting
from sparklsh.spark.records import Producer, Records, Tagged
from sparklsh.spark.session import partition_number, result_budget, small_batches

_DIRECT_COPIES = 4  # the driver adds up this many copies of a result sooner than a shuffle would
# One shard receives this much. Spark 3.5 hands Python all of it as one batch, of at most 2 GiB.
_SHARD_BYTES = 64 << 20
_PIECE_BYTES = 192 << 10  # as small as a cached block, so that it is no outsize object to Java


def aggregate(
    records: Records,
    task: Callable[[Iterator[Any]], Iterable[Aggregates]],
    result_bytes: float,
    sent_bytes: float = math.inf,
) -> Aggregates:
    """Run a task on each partition, and merge what they yield into about `result_bytes`.

    All tasks together yield at most `sent_bytes`, where that is known.
    """
    spark = records.spark
    sent_bytes = min(sent_bytes, (records.partitions or 2 * _DIRECT_COPIES) * result_bytes)
    shards = 1 if sent_bytes <= _DIRECT_COPIES * result_bytes else _shards(sent_bytes)
    with broadcasting(spark, task) as sent_task, small_batches(spark):

        def run(partition: Iterator[Any]) -> Iterator[Tagged]:
            for aggregates in combined(sent_task()(partition)):
                yield from in_pieces(aggregates, shards)

        if shards == 1:
            return _merge_on_driver(records, run, sent_bytes)
        return _merge_on_driver(records.map(run).exchange(shards), _merge_shard, result_bytes)


def gather(cached: Records) -> Aggregates:
    """Merge small aggregates that are cached as records, a few from each partition."""
    sizes = cached.sizes()
    sent_bytes = sum(size for _, size in sizes)
    if sent_bytes < min(result_budget(cached.spark), _SHARD_BYTES):
        return _merge_pieces(cached.collect())
    shards = max(_shards(sent_bytes), math.isqrt(len(sizes)))
    shuffled = Records(cached.frame.repartition(shards), shards)
    return _merge_on_driver(shuffled, _merge_shard, math.inf)


def _shards(sent_bytes: float) -> int:
    return max(2, math.ceil(sent_bytes / _SHARD_BYTES))


def _merge_shard(parts: Iterator[Any]) -> Iterator[Tagged]:
    return in_pieces(_merge_pieces(parts))


def _merge_on_driver(records: Records, producer: Producer, most_bytes: float) -> Aggregates:
    pieces = records.fetch(lambda part: (piece for _, piece in producer(part)), most_bytes)
    return _merge_pieces(pieces)


def in_pieces(aggregates: Aggregates, shards: int = 1) -> Iterator[Tagged]:
    """Serialise aggregates in small pieces, tagged so that equal keys go to the same shard."""
    origin = partition_number()
    uncut: Aggregates = {}
    for name, value in aggregates.items():
        has_keys = isinstance(value, SumsByKey) and len(value.keys)
        if has_keys and (shards > 1 or value.nbytes >= _PIECE_BYTES):
            for shard, piece in _cut(value, shards):
                yield shard, pickle.dumps((origin, {name: piece}), pickle.HIGHEST_PROTOCOL)
        else:
            uncut[name] = value
    yield 0, pickle.dumps((origin, uncut), pickle.HIGHEST_PROTOCOL)


def _cut(sums: SumsByKey, shards: int) -> Iterator[tuple[int, SumsByKey]]:
    rows_each = _PIECE_BYTES * len(sums.keys) // sums.nbytes
    # Each shard would send the driver a whole `limit` of keys, so such sums go to only a few.
    used = min(shards, _DIRECT_COPIES) if sums.limit else shards
    targets = (sums.keys % used).astype(np.intp)
    order = order_by(targets)
    for shard, run in runs(targets[order]):
        for span in spans(run.stop - run.start, rows_each):
            yield shard, sums.take(span if shards == 1 else order[run][span])


def _merge_pieces(parts: Iterable[Any]) -> Aggregates:
    """Merge pieces in the order of their partitions, while memory allows, so that sums repeat."""
    by_origin: dict[int, list[Aggregates]] = defaultdict(list)
    held = 0
    allowance = 4 * _SHARD_BYTES

    def merge_held() -> Aggregates:
        return merge_aggregates(
            part for origin in sorted(by_origin) for part in by_origin.pop(origin)
        )

    for piece in parts:
        origin, aggregates = pickle.loads(piece)
        by_origin[origin].append(aggregates)
        held += len(piece)
        if held > allowance:
            by_origin[-1] = [merge_held()]
            held = size_of(by_origin[-1][0])
            allowance = max(allowance, 3 * held)
    return merge_held()
