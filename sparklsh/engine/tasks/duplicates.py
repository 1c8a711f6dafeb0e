"""Near duplicates in Spark: rank the ids, send rows to the shards that they visit, and match."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import IntegralType

from sparklsh import progress
from sparklsh.arrays import spans
from sparklsh.dedup.matching import Shard, directions
from sparklsh.dedup.planning import Plan, plan
from sparklsh.dedup.routing import Router
from sparklsh.engine.features import count_rows, find_field, quoted
from sparklsh.engine.packing import read_blocks
from sparklsh.engine.records import Tagged, partition_labels
from sparklsh.engine.session import keep, settle_worker, small_batches
from sparklsh.engine.spark_data import Source, SparkData, packed_rows
from sparklsh.errors import InputError
from sparklsh.problem.settings import Settings
from sparklsh.rows.blocks import batched, join_blocks
from sparklsh.rows.data import Census

_ROUTED_BYTES, _RECORD_BYTES, _VISITING_BYTES = 8 << 20, 1 << 20, 48 << 20
_MATCHES = "rank long, first long, similarity double, best double"


@dataclass(frozen=True, eq=False)
class Duplicates:
    pairs: DataFrame  # id, duplicateOf, their similarity, and the row's best with any smaller id
    census: Census
    plan: Plan


def find_duplicates(
    source: Source, id_column: str, threshold: float, target_recall: float, seed: int
) -> Duplicates:
    """The pairs stay cached. They keep their lineage, so losing them costs only time."""
    name, column = (
        find_field(source.frame, id_column).name,
        find_field(source.frame, source.column).name,
    )
    rows = source.frame.select(quoted(name).alias("id"), quoted(column).alias("features"))
    with ExitStack() as cleanup, small_batches(rows.sparkSession):
        _check_ids(rows, name)
        kind = rows.schema["id"].dataType
        integral = isinstance(kind, IntegralType)
        if integral:
            rows = rows.withColumn("rank", sf.col("id").cast("long"))
        else:
            ranks = rows.select("id").orderBy("id")
            ranks = ranks.withColumn("rank", sf.monotonically_increasing_id())
            keep(ranks, cleanup)
            rows = rows.join(ranks, "id")
        key = f"{column} rank"
        rows = rows.select(sf.col("features").alias(column), sf.col("rank").alias(key))
        ranked, settings = (
            Source(rows, column, None, source.skip, key),
            Settings(cosine=True, seed=seed),
        )
        with packed_rows(ranked, settings, in_spark=True) as data:
            assert isinstance(data, SparkData)
            chosen = plan(data, threshold, target_recall, seed)
            progress.stage("matching")
            pairs = _pairs(data, chosen, threshold)
            for rank, output in (("rank", "id"), ("first", "duplicateOf")):
                if integral:
                    pairs = pairs.withColumn(output, sf.col(rank).cast(kind))
                else:
                    pairs = pairs.join(ranks.toDF(output, rank), rank)
            pairs = pairs.select("id", "duplicateOf", "similarity", "best")
            keep(pairs, ExitStack())
            pairs.count()
            return Duplicates(pairs, data.census, chosen)


def _check_ids(rows: DataFrame, name: str) -> None:
    kind = rows.schema["id"].dataType.simpleString()
    if "map<" in kind or kind in ("vector", "matrix", "variant"):
        raise InputError(f"id column '{name}' holds {kind}, which has no order")
    counts = rows.groupBy("id").count().where("id is null or count > 1")
    if faults := counts.orderBy("id").head(1):
        value, count = faults[0]
        problem = "a null id" if value is None else f"the id {value!r}"
        raise InputError(
            f"id column '{name}' has {count_rows(count)} with {problem}; each row needs its own"
        )


def _pairs(data: SparkData, chosen: Plan, threshold: float) -> DataFrame:
    router = chosen.router
    # A tag is twice its shard's label, and one more for visitors, so that residents sort first.
    sent = data.blocks.map(partial(_send, router)).frame
    shards = sent.repartition(
        router.shards, sf.shiftright("tag", 1).cast("int")
    ).sortWithinPartitions("tag")
    found = shards.mapInPandas(partial(_match, chosen, threshold), _MATCHES)
    return found.groupBy("rank").agg(
        sf.min("first").alias("first"),
        sf.min_by("similarity", "first").alias("similarity"),
        sf.max("best").alias("best"),
    )


def _send(router: Router, records: Iterable[Any]) -> Iterator[Tagged]:
    labels = partition_labels(router.shards)
    for block in map(join_blocks, batched(read_blocks(records), _ROUTED_BYTES)):
        for shard, *roles in router.send(block, directions(block)):
            for role, rows in enumerate(roles):
                for span in spans(len(rows), _RECORD_BYTES // block.rows[0].nbytes):
                    yield 2 * labels[shard] + role, rows.take(span).to_bytes()


def _match(
    chosen: Plan, threshold: float, frames: Iterable[pd.DataFrame]
) -> Iterator[pd.DataFrame]:
    settle_worker()
    records = (pair for frame in frames for pair in zip(frame["tag"], frame["record"], strict=True))
    router, shard = chosen.router, None
    for tag, run in groupby(records, itemgetter(0)):
        label, visiting = divmod(int(tag), 2)
        blocks = read_blocks(record for _, record in run)
        if not visiting:
            cells = router.cells_of(partition_labels(router.shards).index(label))
            residents = map(join_blocks, batched(blocks, _ROUTED_BYTES))
            shard = Shard(residents, cells, threshold, chosen.screen)
        elif shard is not None:
            for visitors in map(join_blocks, batched(blocks, _VISITING_BYTES)):
                found = vars(shard.match(visitors)).values()
                yield pd.DataFrame(
                    dict(zip(("rank", "first", "similarity", "best"), found, strict=True))
                )
            shard = None
