"""Near duplicates in Spark: pack the rows, let them meet, and name one duplicate of each."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh.arrays import Array, spans
from sparklsh.errors import InputError
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.folds import Part
from sparklsh.model.settings import Settings
from sparklsh.pairs.exhaustive import Held, gather
from sparklsh.pairs.matching import TIED_DECIMALS, Matcher, Matches
from sparklsh.pairs.planning import FEW_ROWS, Plan, plan
from sparklsh.pairs.shards import Sharding
from sparklsh.spark.broadcast import Broadcast
from sparklsh.spark.data import Read, Source, SparkData, packed_rows
from sparklsh.spark.jobs.keys import KEY
from sparklsh.spark.records import Tagged, partition_labels
from sparklsh.spark.session import broadcast_budget, keep, settle_worker
from sparklsh.spark.storage import to_frame, to_table

MATCHES = "key binary, first binary, similarity double, best double"
_SENT_MATCHES = 50_000  # in one Arrow batch


@dataclass(frozen=True, eq=False)
class Listed:
    """A frame with a row's `key` in each of its rows."""

    frame: DataFrame
    count: int
    longest: int  # bytes of a key
    keys: pa.ChunkedArray | None = None  # if the driver has them

    @classmethod
    def of(cls, frame: DataFrame) -> "Listed":
        count, longest = frame.select(sf.count("*"), sf.max(sf.length("key"))).collect()[0]
        return cls(frame, count, longest or 0)

    @classmethod
    def of_keys(cls, spark: SparkSession, keys: pa.ChunkedArray) -> "Listed":
        frame = to_frame(spark, pa.table({"key": keys}), "key binary")
        return cls(frame, len(keys), pc.max(pc.binary_length(keys)).as_py() or 0, keys)

    @property
    def is_small(self) -> bool:
        """Whether the keys may be fetched in one job, and broadcast."""
        return self.count * self.longest <= broadcast_budget(self.frame.sparkSession)

    def fetched(self) -> pa.ChunkedArray:
        """Brings the keys to the driver, unless it has them."""
        return fetch_keys(self.frame, self.is_small) if self.keys is None else self.keys


def fetch_keys(frame: DataFrame, small: bool = False) -> pa.ChunkedArray:
    table = to_table(frame.select("key"), small)
    return table["key"].cast(pa.binary()) if table else pa.chunked_array([], pa.binary())


@dataclass(frozen=True, eq=False)
class Packed:
    """Rows with keys, and their cached blocks."""

    source: Source
    data: SparkData


@dataclass(frozen=True, eq=False)
class Search:
    """Searches at one threshold. What they cache is released when the cleanup runs."""

    threshold: float
    target_recall: float
    seed: int
    cleanup: ExitStack

    def packed(self, source: Source) -> Packed:
        settings = Settings(cosine=True, seed=self.seed)
        data = self.cleanup.enter_context(packed_rows(source, settings, in_spark=True))
        assert isinstance(data, SparkData)
        return Packed(source, data)

    def plan(self, table: Packed, reference: Packed | None = None, nearest: bool = False) -> Plan:
        data, originals = table.data, reference.data if reference else None
        if originals and originals.census.dimension != data.census.dimension:
            raise InputError(
                f"the rows have length {data.census.dimension}, but the reference's have length "
                f"{originals.census.dimension}"
            )
        return plan(data, originals, self.threshold, self.target_recall, self.seed, nearest)

    def pairs(self, chosen: Plan, table: Packed, reference: Packed | None = None) -> Listed:
        """Each row that has a duplicate, as `MATCHES`; cached, with the lineage intact."""
        data, originals = table.data, reference.data if reference else None
        if chosen.router is None:
            found = _exhaustively(data, originals, chosen.matcher, self.cleanup)
        else:
            found = _by_shard(data, originals, Sharding(chosen.router, chosen.matcher))
        # Spark does not join small partitions of what it caches, and each later job pays for them.
        found = found.repartition(data.tasks(1.0), "key")
        order = sf.col("first")
        if chosen.matcher.nearest:
            order = sf.struct(-sf.round("similarity", TIED_DECIMALS), order)
        pairs = found.groupBy("key").agg(
            sf.min_by("first", order).alias("first"),
            sf.min_by("similarity", order).alias("similarity"),
            sf.max("best").alias("best"),
        )
        keep(pairs, self.cleanup)
        return Listed.of(pairs)

    def among(self, rows: Packed, keys: Listed, for_one_pass: bool = False) -> Packed:
        """The rows that are listed."""
        filters = for_one_pass or keys.count <= FEW_ROWS
        return self._restricted(rows, keys, wanted=True, filters=filters)

    def without(self, rows: Packed, keys: Listed) -> Packed:
        """The rows that are not listed."""
        return self._restricted(rows, keys, wanted=False, filters=True)

    def _restricted(self, rows: Packed, keys: Listed, wanted: bool, filters: bool) -> Packed:
        """Few keys filter the blocks that are cached. For more, the rows are packed again."""
        spark, listed = keys.frame.sparkSession, keys.frame.select(sf.col("key").alias(KEY))
        frame = rows.source.frame.join(listed, KEY, "semi" if wanted else "anti")
        source = replace(rows.source, frame=frame)
        if not filters or not keys.is_small:
            return self.packed(source)
        known = np.sort(keys.fetched().to_numpy().astype(bytes))
        count = keys.count if wanted else rows.data.census.rows - keys.count
        return Packed(
            source, rows.data.where(partial(_has_key, Broadcast(spark, known), wanted), count)
        )


def _has_key(known: Callable[[], Array], wanted: bool, block: Block) -> Array:
    keys = np.array(block.keys, bytes)
    is_known = np.searchsorted(known(), keys, "right") > np.searchsorted(known(), keys)
    return is_known == wanted


def _exhaustively(
    data: SparkData, reference: SparkData | None, matcher: Matcher, cleanup: ExitStack
) -> DataFrame:
    """The smaller side is broadcast, a part at a time, and no vector is shuffled."""
    originals = reference or data
    holds_originals = reference is None or reference.census.distinct <= data.census.rows
    few, many = (originals, data) if holds_originals else (data, originals)
    count = math.ceil((few.census.distinct if holds_originals else few.census.rows) / FEW_ROWS)
    records, found = many.for_tasks(many.blocks, 1.0).frame, []
    for number in range(count):
        block = gather(few, Part(number / count, (number + 1) / count), copies=not holds_originals)
        if block is None:
            continue
        held = Held.of(matcher, block, holds_originals, reference is None)
        meet = partial(_meet_held, Broadcast(records.sparkSession, held), many.read)
        found.append(records.mapInPandas(meet, MATCHES))
        if count > 1:  # or every executor would hold all parts at once
            keep(found[-1], cleanup)
            found[-1].count()
    return reduce(type(records).union, found)


def _meet_held(
    held: Callable[[], Held], read: Read, frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    settle_worker()
    for matches in held().matches(read(record for frame in frames for record in frame["record"])):
        yield from _frames(matches)


def _by_shard(data: SparkData, reference: SparkData | None, sharding: Sharding) -> DataFrame:
    handle, shards = Broadcast(data.blocks.spark, sharding), sharding.router.shards
    sent = (
        side.for_tasks(side.blocks, 1.0).map(partial(_send, handle, side.read, table)).frame
        for table, side in enumerate([data, reference] if reference else [data])
    )
    records = reduce(type(data.blocks.frame).union, sent).repartition(
        shards, sf.col("tag").cast("int")
    )
    return records.mapInPandas(partial(_meet_in_shards, handle, reference is None), MATCHES)


def _send(
    sharding: Callable[[], Sharding], read: Read, table: int, records: Iterable[Any]
) -> Iterator[Tagged]:
    labels = partition_labels(sharding().router.shards)
    return ((labels[shard], record) for shard, record in sharding().send(read(records), table))


def _meet_in_shards(
    sharding: Callable[[], Sharding], same_table: bool, frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    settle_worker()
    seen = set()
    records = (pair for frame in frames for pair in zip(frame["tag"], frame["record"], strict=True))
    for tag, run in groupby(records, itemgetter(0)):
        if tag in seen:
            raise RuntimeError("this Spark has mixed two shards in one partition")
        seen.add(tag)
        yield from _frames(sharding().match(map(itemgetter(1), run), same_table))


def _frames(matches: Matches) -> Iterator[pd.DataFrame]:
    for span in spans(len(matches.key), _SENT_MATCHES):
        yield pd.DataFrame({name: values[span] for name, values in matches._asdict().items()})
