"""Near duplicates in Spark: pack the rows, let them meet, and keep each one's first duplicate."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby
from operator import itemgetter
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.arrays import spans
from sparklsh.dedup.exhaustive import Held, gather
from sparklsh.dedup.matching import Matcher, Matches
from sparklsh.dedup.planning import FEW_ROWS, Plan, plan
from sparklsh.dedup.shards import Sharding
from sparklsh.engine.packing import read_blocks
from sparklsh.engine.records import Tagged, partition_labels
from sparklsh.engine.session import keep, settle_worker, small_batches
from sparklsh.engine.shipping import Parcel
from sparklsh.engine.spark_data import SparkData, packed_rows
from sparklsh.engine.tasks.ranking import Ranked
from sparklsh.errors import InputError
from sparklsh.problem.settings import Settings
from sparklsh.rows.data import Census
from sparklsh.rows.lots import Part

_MATCHES = "key binary, first binary, similarity double, best double"
_SENT_MATCHES = 50_000  # in one Arrow batch


@dataclass(frozen=True, eq=False)
class Duplicates:
    pairs: DataFrame  # id, duplicateOf, their similarity, and the best that the row has with any
    count: int
    key_bytes: int  # of both ids in all pairs
    census: Census
    plan: Plan


def find_duplicates(
    table: Ranked, reference: Ranked | None, threshold: float, target_recall: float, seed: int
) -> Duplicates:
    """The pairs stay cached. They keep their lineage, so losing them costs only time."""
    with ExitStack() as cleanup, small_batches(table.source.frame.sparkSession):

        def packed(rows: Ranked) -> SparkData:
            settings = Settings(cosine=True, seed=seed)
            data = cleanup.enter_context(packed_rows(rows.source, settings, in_spark=True))
            assert isinstance(data, SparkData)
            return data

        data, originals = packed(table), packed(reference) if reference else None
        if originals and originals.census.dimension != data.census.dimension:
            raise InputError(
                f"the rows have length {data.census.dimension}, but the reference's have length "
                f"{originals.census.dimension}"
            )
        chosen = plan(data, originals, threshold, target_recall, seed)
        progress.stage("matching")
        if chosen.router is None:
            found = _exhaustively(data, originals, chosen.matcher, cleanup)
        else:
            found = _by_shard(data, originals, Sharding(chosen.router, chosen.matcher))
        pairs = found.groupBy("key").agg(
            sf.min("first").alias("first"),
            sf.min_by("similarity", "first").alias("similarity"),
            sf.max("best").alias("best"),
        )
        pairs = table.with_ids(pairs, "key", "id")
        pairs = (reference or table).with_ids(pairs, "first", "duplicateOf")
        size = (sf.length("key") + sf.length("first")).alias("size")
        pairs = pairs.select("id", "duplicateOf", "similarity", "best", size)
        keep(pairs, ExitStack())
        count, key_bytes = pairs.select(sf.count("*"), sf.sum("size")).collect()[0]
        return Duplicates(pairs.drop("size"), count, key_bytes or 0, data.census, chosen)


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
        parcel = Parcel(
            records.sparkSession, Held.of(matcher, block, holds_originals, reference is None)
        )
        found.append(records.mapInPandas(partial(_meet_held, parcel), _MATCHES))
        if count > 1:  # or every executor would hold all parts at once
            keep(found[-1], cleanup)
            found[-1].count()
    return reduce(type(records).union, found)


def _meet_held(held: Callable[[], Held], frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    settle_worker()
    for matches in held().matches(
        read_blocks(record for frame in frames for record in frame["record"])
    ):
        yield from _frames(matches)


def _by_shard(data: SparkData, reference: SparkData | None, sharding: Sharding) -> DataFrame:
    parcel, shards = Parcel(data.blocks.spark, sharding), sharding.router.shards
    sent = (
        side.for_tasks(side.blocks, 1.0).map(partial(_send, parcel, table)).frame
        for table, side in enumerate([data, reference] if reference else [data])
    )
    records = reduce(type(data.blocks.frame).union, sent).repartition(
        shards, sf.col("tag").cast("int")
    )
    return records.mapInPandas(partial(_meet_in_shards, parcel, reference is None), _MATCHES)


def _send(sharding: Callable[[], Sharding], table: int, records: Iterable[Any]) -> Iterator[Tagged]:
    labels = partition_labels(sharding().router.shards)
    return (
        (labels[shard], record) for shard, record in sharding().send(read_blocks(records), table)
    )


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


def chain_ends(pairs: DataFrame) -> DataFrame:
    """`id`, and the `group`: the kept row that its chain of duplicates ends at.

    Each round doubles how far along its chain every row points.
    """
    links = pairs.select("id", sf.col("duplicateOf").alias("group"), sf.lit(True).alias("moved"))
    while True:
        further = links.select(sf.col("id").alias("group"), sf.col("group").alias("further"))
        links = links.join(further, "group", "left").select(
            "id",
            sf.coalesce("further", "group").alias("group"),
            sf.col("further").isNotNull().alias("moved"),
        )
        # A plan that joins itself would double in each round.
        links = links.localCheckpoint()
        if links.where("moved").isEmpty():
            return links.drop("moved")
