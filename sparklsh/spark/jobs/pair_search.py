"""One search for pairs in Spark: each row finds a duplicate, by broadcast or by a shuffle."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh.arrays import Array, spans
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.folds import HashRange
from sparklsh.model.settings import Settings
from sparklsh.pairs.exhaustive import BroadcastRows, collect_rows
from sparklsh.pairs.matching import TIED_DECIMALS, Matcher, Matches
from sparklsh.pairs.planning import SearchPlan, SearchSettings, plan_search
from sparklsh.pairs.shards import ShardedSearch
from sparklsh.spark.broadcast import Broadcast
from sparklsh.spark.data import Read, SparkData, packed_rows
from sparklsh.spark.features import FeatureSource
from sparklsh.spark.jobs.keys import KEY
from sparklsh.spark.records import Records, Tagged
from sparklsh.spark.session import broadcast_budget, keep, settle_worker
from sparklsh.spark.storage import to_frame, to_table

MATCHES = "key binary, original binary, similarity double, best double"  # see `Matches`
_BATCH_MATCHES = 50_000  # so many go back to Java in one Arrow batch


@dataclass(frozen=True, eq=False)
class KeySet:
    """Some rows of a table, named by the `key` column of a frame that may have other columns."""

    frame: DataFrame
    count: int
    longest: int  # the bytes of the longest key
    on_driver: pa.ChunkedArray | None = None  # the keys, if the driver has them already

    @classmethod
    def of(cls, frame: DataFrame) -> "KeySet":
        count, longest = frame.select(sf.count("*"), sf.max(sf.length("key"))).collect()[0]
        return cls(frame, count, longest or 0)

    @classmethod
    def from_driver(cls, spark: SparkSession, keys: pa.ChunkedArray) -> "KeySet":
        frame = to_frame(spark, pa.table({"key": keys}), "key binary")
        return cls(frame, len(keys), pc.max(pc.binary_length(keys)).as_py() or 0, keys)

    @property
    def fits_driver(self) -> bool:
        """Say whether the keys may be collected in one job, and broadcast."""
        return self.count * self.longest <= broadcast_budget(self.frame.sparkSession)

    def collect(self) -> pa.ChunkedArray:
        if self.on_driver is not None:
            return self.on_driver
        return collect_keys(self.frame, in_one_job=self.fits_driver)


def collect_keys(frame: DataFrame, in_one_job: bool = False) -> pa.ChunkedArray:
    return to_table(frame.select("key"), in_one_job)["key"].cast(pa.binary())


@dataclass(frozen=True, eq=False)
class CachedRows:
    """Keyed vectors in cached blocks, and the source from which a subset can be packed again."""

    source: FeatureSource
    data: SparkData


@dataclass(frozen=True, eq=False)
class PairSearch:
    """Runs searches with the same settings. What they cache is released when `cleanup` closes."""

    settings: SearchSettings
    cleanup: ExitStack

    def pack(self, source: FeatureSource) -> CachedRows:
        settings = Settings(cosine=True, seed=self.settings.seed)
        data = self.cleanup.enter_context(packed_rows(source, settings, in_spark=True))
        assert isinstance(data, SparkData)
        return CachedRows(source, data)

    def pairs(
        self, rows: CachedRows, reference: CachedRows | None = None, plan: SearchPlan | None = None
    ) -> DataFrame:
        """Find each row's duplicate in the reference, or else among the rows with lower keys.

        Returns the rows that have one, with the columns of `MATCHES`. Their first use caches them.
        """
        data = rows.data
        others = reference.data if reference else None
        plan = plan or plan_search(data, others, self.settings)
        if plan.router is None:
            found = self._all_pairs(data, others, plan.matcher)
        else:
            found = _by_shard(data, others, ShardedSearch(plan.router, plan.matcher))

        # A row may have found a duplicate in each of several tasks, and the best one is named.
        order = sf.col("original")
        if plan.matcher.nearest:
            order = sf.struct(-sf.round("similarity", TIED_DECIMALS), order)
        # Spark does not coalesce small partitions that it caches, and each later job pays for them.
        by_row = found.repartition(data.tasks(1.0), "key").groupBy("key")
        pairs = by_row.agg(
            sf.min_by("original", order).alias("original"),
            sf.min_by("similarity", order).alias("similarity"),
            sf.max("best").alias("best"),
        )
        keep(pairs, self.cleanup)
        return pairs

    def only(self, rows: CachedRows, keys: KeySet, read_once: bool = False) -> CachedRows:
        """Select the rows with these keys. If they are many, and read often, pack them again."""
        source = _joined(rows.source, keys, "semi")
        if keys.fits_driver and (read_once or keys.count <= self.settings.all_pairs_rows):
            return CachedRows(source, _filtered(rows.data, keys, wanted=True))
        return self.pack(source)

    def without(self, rows: CachedRows, keys: KeySet) -> CachedRows:
        """Select the rows with other keys than these."""
        source = _joined(rows.source, keys, "anti")
        if keys.fits_driver:
            return CachedRows(source, _filtered(rows.data, keys, wanted=False))
        return self.pack(source)

    def _all_pairs(
        self, data: SparkData, reference: SparkData | None, matcher: Matcher
    ) -> DataFrame:
        """Broadcast the smaller side, a part at a time, so that no vector is shuffled."""
        candidates = reference or data
        sends_candidates = reference is None or reference.census.distinct <= data.census.rows
        if sends_candidates:
            small, large, count = candidates, data, candidates.census.distinct
        else:
            small, large, count = data, candidates, data.census.rows
        parts = math.ceil(count / self.settings.all_pairs_rows)
        records = large.for_tasks(large.blocks, 1.0).frame
        found = []
        for number in range(parts):
            part = HashRange(number / parts, (number + 1) / parts)
            block = collect_rows(small, part, copies=not sends_candidates)
            if block is None:
                continue
            sent = BroadcastRows.of(matcher, block, sends_candidates, reference is None)
            task = partial(_match_broadcast, Broadcast(records.sparkSession, sent), large.read)
            found.append(records.mapInPandas(task, MATCHES))
            if parts > 1:  # compute this part now, or every executor would hold all parts at once
                keep(found[-1], self.cleanup)
                found[-1].count()
        return reduce(type(records).union, found)


def _joined(source: FeatureSource, keys: KeySet, how: str) -> FeatureSource:
    listed = keys.frame.select(sf.col("key").alias(KEY))
    return replace(source, frame=source.frame.join(listed, KEY, how))


def _filtered(data: SparkData, keys: KeySet, wanted: bool) -> SparkData:
    """Broadcast the keys, so that tasks filter the blocks that are cached already."""
    listed = Broadcast(data.blocks.spark, np.sort(keys.collect().to_numpy().astype(bytes)))
    count = keys.count if wanted else data.census.rows - keys.count
    return data.where(partial(_is_selected, listed, wanted), count)


def _is_selected(listed: Callable[[], Array], wanted: bool, block: Block) -> Array:
    keys = np.array(block.keys, bytes)
    is_listed = np.searchsorted(listed(), keys, "right") > np.searchsorted(listed(), keys)
    return is_listed == wanted


def _match_broadcast(
    sent: Callable[[], BroadcastRows], read: Read, frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    settle_worker()
    for matches in sent().matches(read(record for frame in frames for record in frame["record"])):
        yield from _frames(matches)


def _by_shard(data: SparkData, reference: SparkData | None, search: ShardedSearch) -> DataFrame:
    """Shuffle the rows to the shards that hold their cells, one shard to a partition."""
    handle = Broadcast(data.blocks.spark, search)

    def addressed(side: SparkData, is_reference: bool) -> DataFrame:
        task = partial(_address, handle, side.read, is_reference)
        return side.for_tasks(side.blocks, 1.0).map(task).frame

    records = addressed(data, False)
    if reference:
        records = records.union(addressed(reference, True))
    records = Records(records).exchange(search.router.shards).frame
    return records.mapInPandas(partial(_match_shards, handle, reference is None), MATCHES)


def _address(
    search: Callable[[], ShardedSearch], read: Read, is_reference: bool, records: Iterable[Any]
) -> Iterator[Tagged]:
    return search().send(read(records), is_reference)


def _match_shards(
    search: Callable[[], ShardedSearch], same_table: bool, frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    settle_worker()
    records = (record for frame in frames for record in frame["record"])
    for matches in search().match(records, same_table):
        yield from _frames(matches)


def _frames(matches: Matches) -> Iterator[pd.DataFrame]:
    for span in spans(len(matches.key), _BATCH_MATCHES):
        yield pd.DataFrame({name: values[span] for name, values in matches._asdict().items()})
