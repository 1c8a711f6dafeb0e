"""Merging the aggregates of all partitions, so that the driver's share does not grow with them."""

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
from sparklsh.spark.records import Records, Tagged
from sparklsh.spark.session import partition_number, result_budget, small_batches

_DIRECT_COPIES = 4  # of the result, which the driver adds up sooner than a shuffle would
# What one merging task receives. Spark 3.5 hands Python all of it as one batch, of at most 2 GiB.
_SHARD_BYTES = 64 << 20
_PIECE_BYTES = 192 << 10  # like a cached block, so that it is no outsize object to Java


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
    direct = _DIRECT_COPIES * result_bytes
    sent_bytes = min(sent_bytes, (records.partitions or 2 * _DIRECT_COPIES) * result_bytes)
    shards = 1 if sent_bytes <= direct else _shards(sent_bytes)
    with broadcasting(spark, task) as fetch, small_batches(spark):

        def by_key(partition: Iterator[Any]) -> Iterator[Tagged]:
            for aggregates in combined(fetch()(partition)):
                yield from pieces(aggregates, shards)

        if shards == 1:
            return _merged(records, by_key, sent_bytes)
        return _merged(records.exchange(by_key, shards), _merge_shard, result_bytes)


def gather(cached: Records) -> Aggregates:
    """Merge small aggregates that are cached as records, a few from each partition."""
    sizes = cached.sizes()
    sent_bytes = sum(size for _, size in sizes)
    if sent_bytes < min(result_budget(cached.spark), _SHARD_BYTES):
        return _merge_pieces(cached.collect())
    shards = max(_shards(sent_bytes), math.isqrt(len(sizes)))
    dealt = Records(cached.frame.repartition(shards), shards)
    return _merged(dealt, _merge_shard, math.inf)


def _shards(sent_bytes: float) -> int:
    return max(2, math.ceil(sent_bytes / _SHARD_BYTES))


def _merge_shard(parts: Iterator[Any]) -> Iterator[Tagged]:
    return pieces(_merge_pieces(parts))


def _merged(
    records: Records, producer: Callable[[Iterator[Any]], Iterable[Tagged]], size: float
) -> Aggregates:
    return _merge_pieces(records.fetch(lambda part: (piece for _, piece in producer(part)), size))


def pieces(aggregates: Aggregates, shards: int = 1) -> Iterator[Tagged]:
    """Serialise aggregates in small pieces, so that equal keys go to the same shard."""
    origin = partition_number()
    small: Aggregates = {}
    for name, by_key in aggregates.items():
        if (
            not isinstance(by_key, SumsByKey)
            or not len(by_key.keys)
            or (shards == 1 and by_key.nbytes < _PIECE_BYTES)
        ):
            small[name] = by_key
            continue
        rows_each = _PIECE_BYTES * len(by_key.keys) // by_key.nbytes
        # Each shard keeps a limited tally's whole quota, so few of them may have a part in it.
        homes = (by_key.keys % min(shards, _DIRECT_COPIES if by_key.limit else shards)).astype(
            np.intp
        )
        order = order_by(homes)
        for shard, run in runs(homes[order]):
            for span in spans(run.stop - run.start, rows_each):
                piece = (origin, {name: by_key.take(span if shards == 1 else order[run][span])})
                yield shard, pickle.dumps(piece, pickle.HIGHEST_PROTOCOL)
    yield 0, pickle.dumps((origin, small), pickle.HIGHEST_PROTOCOL)


def _merge_pieces(parts: Iterable[Any]) -> Aggregates:
    """Add in the order of the pieces' origins, not of their arrival, while memory allows."""
    by_origin: dict[int, list[Aggregates]] = defaultdict(list)
    held, allowance = 0, 4 * _SHARD_BYTES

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
