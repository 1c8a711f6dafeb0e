"""Merging the tallies of all partitions, so that the driver's share does not grow with them."""

import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from sparklsh.arrays import order_by, runs, spans
from sparklsh.engine.records import Records
from sparklsh.engine.session import partition_number, result_budget, shipped, small_batches
from sparklsh.fitting.rows.tallies import Tallies, Tally, merge_tallies

_DIRECT_PARTITIONS = 4
_SHARD_BYTES = 16 << 20
_PIECE_BYTES = 1 << 20


def aggregate(
    records: Records, task: Callable[[Iterator[Any]], Tallies], result_bytes: int
) -> Tallies:
    """Run a task on each partition, and merge the results, which are of about this size."""
    budget, partitions = result_budget(records.spark), records.partitions or math.inf
    with shipped(records.spark, task) as fetch, small_batches(records.spark):
        if partitions <= _DIRECT_PARTITIONS and partitions * result_bytes < budget:
            return _merge_pieces(records.map(lambda part: pieces(fetch()(part))).collect())
        shards = max(1, math.ceil(result_bytes / min(_SHARD_BYTES, 0.75 * budget)))
        moved = records.exchange(lambda part: pieces(fetch()(part), shards), shards)
        return _merge_shards(moved, by_partition=result_bytes > budget)


def gather(records: Records) -> Tallies:
    """Merge small tallies that are already records, as `pieces` makes them."""
    return _merge_shards(Records(records.frame.repartition(1)), by_partition=False)


def _merge_shards(shards: Records, by_partition: bool) -> Tallies:
    merged = shards.map(lambda parts: pieces(_merge_pieces(parts)))
    return _merge_pieces(merged.collect(by_partition=by_partition))


def pieces(tallies: Tallies, shards: int = 1) -> Iterator[tuple[int, bytes]]:
    """Serialise tallies in small pieces, so that equal keys go to the same shard."""
    origin = partition_number()
    small: Tallies = {}
    for name, tally in tallies.items():
        if (
            not isinstance(tally, Tally)
            or not len(tally.keys)
            or (shards == 1 and tally.nbytes < _PIECE_BYTES)
        ):
            small[name] = tally
            continue
        rows_each = _PIECE_BYTES * len(tally.keys) // tally.nbytes
        homes = (tally.keys % shards).astype(np.intp)
        order = order_by(homes)
        for shard, run in runs(homes[order]):
            for span in spans(run.stop - run.start, rows_each):
                piece = (origin, {name: tally.take(span if shards == 1 else order[run][span])})
                yield shard, pickle.dumps(piece, pickle.HIGHEST_PROTOCOL)
    yield 0, pickle.dumps((origin, small), pickle.HIGHEST_PROTOCOL)


def _merge_pieces(parts: Iterable[Any]) -> Tallies:
    """Add in the order of the pieces' origins, not of their arrival, while memory allows."""
    by_origin: dict[int, list[Tallies]] = defaultdict(list)
    held, allowance = 0, 8 * _SHARD_BYTES

    def merge_held() -> Tallies:
        return merge_tallies(part for origin in sorted(by_origin) for part in by_origin.pop(origin))

    for piece in parts:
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
