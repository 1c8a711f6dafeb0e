"""Answer a table of queries: sample them, audit the search on that sample, and add the lists."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as sf
from pyspark.sql.types import DataType

from sparklsh import progress
from sparklsh.errors import InputError
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.pairs.neighbours import audit
from sparklsh.pairs.neighbours.audit import Plan, Request
from sparklsh.pairs.neighbours.lists import Lists
from sparklsh.pairs.neighbours.shard import Effort
from sparklsh.search.hashing.content import rehash, salt
from sparklsh.search.kernels import compile_meanwhile
from sparklsh.spark import reduce
from sparklsh.spark.features import FeatureSource, RowCounts, feature_columns, quoted
from sparklsh.spark.jobs.neighbours.ids import ids_from_bytes
from sparklsh.spark.jobs.neighbours.index import Index, QuerySample
from sparklsh.spark.jobs.neighbours.whole import WholeIndex
from sparklsh.spark.packing import Packer
from sparklsh.spark.records import Records
from sparklsh.spark.session import SHARD_SIZE


def plan_answers(
    index: Index, source: FeatureSource, own_id: Column | None, request: Request, seed: int
) -> tuple[Plan, QuerySample | None]:
    """Check the queries, and choose how hard each of them searches."""
    if source.frame.isStreaming:
        if not isinstance(index, WholeIndex):
            raise InputError(
                "a stream needs an index that is broadcast whole, and this one is in shards. Call "
                "transform inside foreachBatch; or give the driver more memory, and unset "
                f"{SHARD_SIZE}"
            )
        return audit.unaudited_plan(index.shard, request), None

    progress.stage("auditing")
    sample = _sample(index, source, own_id, request.audited_queries, seed)
    # An audit of all the queries would be their exact search.
    if sample.count <= request.audited_queries or not audit.may_approximate(index.router, request):
        return Plan(Effort()), sample

    def search(effort: Effort) -> Lists:
        spark = source.frame.sparkSession
        return index.search(spark, sample.rows, request.count, effort).named_by_id()

    return audit.audited_plan(index.router, request, sample.rows, sample.own_ids, search), sample


def as_neighbours(name: str, own_id: Column | None, id_type: DataType, k: int) -> Column:
    """Turn the struct of `LISTS` in a column into an array of `id` and `distance`."""
    lists = quoted(name)
    ids, distances = lists["ids"], lists["distances"]
    if own_id is not None:
        # Spark compiles these functions, but would interpret `filter`.
        # PySpark 3.5's own `array_position` takes no column to look for.
        found = sf.call_function("array_position", ids, own_id).cast("int")
        own = sf.when(found > 0, found).otherwise(k + 1)
        ids, distances = (
            sf.concat(sf.slice(each, 1, own - 1), sf.slice(each, own + 1, k))
            for each in (ids, distances)
        )
    return sf.arrays_zip(ids_from_bytes(ids, id_type).alias("id"), distances.alias("distance"))


def _sample(
    index: Index, source: FeatureSource, own_id: Column | None, size: int, seed: int
) -> QuerySample:
    """Read the queries once, to check them and to bring those with the smallest hashes."""
    width = len(index.router.origin)
    columns = feature_columns(source.frame, source.column)
    if own_id is not None:
        columns.append(sf.coalesce(own_id, sf.lit(b"")).alias("own"))
    packer = Packer(index.router.cosine, seed, widest=width, only_width=width)
    table = Records(source.frame.select(*columns), raw=True)
    found = reduce.aggregate(table, partial(_smallest, packer, size), size * (8 * width + 128))

    seen = found.get("seen", RowCounts())
    seen.require_width(source, width)
    count = seen.widths[width]
    rows = found["rows"].payload if count else np.empty((0, width))
    own_ids = pa.array(found["ids"].payload, pa.large_binary()) if "ids" in found else None
    partitions = int(found["partitions"].sums[0, 0]) if found else 1
    return QuerySample(rows, own_ids, count, seen.total - count, partitions)


def _smallest(packer: Packer, size: int, batches: Iterable[pa.RecordBatch]) -> Iterator[Aggregates]:
    compile_meanwhile("routing", "neighbours")
    seen = RowCounts()
    for block in packer.read(batches, seen):
        hashes = block.ids
        if block.keys is not None:
            hashes = hashes ^ pd.util.hash_array(block.keys, categorize=False)
        hashes, picks = np.unique(rehash(hashes, salt(packer.seed, "audit")), return_index=True)
        hashes, picks = hashes[:size], picks[:size]
        ones = np.ones((len(picks), 1))
        yield {"rows": SumsByKey(hashes, ones, block.rows[picks], size)}
        if block.keys is not None:
            yield {"ids": SumsByKey(hashes, ones, block.keys[picks], size)}
    yield {"seen": seen, "partitions": SumsByKey.total(1)}
