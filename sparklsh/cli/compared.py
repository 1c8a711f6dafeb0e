"""Reads the tables that `dedup` and `neighbors` compare, and gives them ids and vectors."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.cli.features import FEATURES, named_embedder, with_features
from sparklsh.cli.inputs import (
    announce,
    choose_features,
    described_columns,
    for_input,
    input_needs_id,
    open_input,
)
from sparklsh.cli.options import Flags
from sparklsh.cli.reading.columns import Columns
from sparklsh.cli.reading.text.priority import priority_by_value
from sparklsh.errors import InputError, NoRowsError, without_passwords
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.stored import EMBEDDING, HASH
from sparklsh.spark.features import find_field, quoted
from sparklsh.spark.filesystem import literal
from sparklsh.spark.jobs.embedding import Origin, with_embedding, wording_column

# These columns are added for the search, and dropped before the rows are written.
_POSITION = "sparklsh_place"  # the order of the input
_PRIORITY = "sparklsh_priority"  # the values of a priority column that holds text
_PLAIN_EMBEDDING = "sparklsh_embedding"  # what is written, where the features also hold the wording

_ROW_BITS = 33  # `monotonically_increasing_id` counts a partition's rows in so many low bits


@dataclass(frozen=True)
class ComparedTable:
    """The command's input, or the reference that `--against` names."""

    frame: DataFrame  # with the vectors in `FEATURES`
    id: str  # empty for queries that have none, since they need none
    features: list[str]  # the columns that the vectors come from; none if the table has no rows
    shown: list[str]  # the columns that the report's example pairs show
    origin: Origin | None = None  # how the vectors were embedded, if sparklsh did that
    priority: str | None = None  # the column that ranks the rows
    has_texts: bool = False  # whether the vectors stand for texts that the table holds
    has_new_columns: bool = False  # whether it has vectors or ids that the files lack
    is_numbered: bool = False  # whether it had no ids, and gets its rows' numbers from 0
    has_own_vectors: bool = False  # whether the vectors only repeat one of its columns
    embedding: str = FEATURES  # the column that holds the texts' plain embedding

    def with_wording(self) -> "ComparedTable":
        """Mix the texts' wording into the features, and keep the plain embedding beside them."""
        if not self.has_texts:
            return self
        assert self.origin is not None
        frame = self.frame.withColumn(_PLAIN_EMBEDDING, quoted(FEATURES))
        frame = frame.withMetadata(_PLAIN_EMBEDDING, self.origin.metadata)
        frame = frame.withColumn(FEATURES, wording_column(frame, _PLAIN_EMBEDDING))
        return replace(self, frame=frame, embedding=_PLAIN_EMBEDDING)

    def materialised(self, path: str) -> "ComparedTable":
        """Write new ids and vectors and read them back, since made again they could differ."""
        if not (self.has_new_columns or self.has_texts):
            return self
        frame = self.frame.drop(FEATURES) if self.has_own_vectors else self.frame
        if self.has_texts:
            frame = frame.withColumn(_POSITION, sf.monotonically_increasing_id())
        frame.write.parquet(path)
        frame = frame.sparkSession.read.parquet(literal(path))
        if self.is_numbered:
            frame = _without_gaps(frame, self.id)
        if self.has_own_vectors:
            frame = frame.withColumn(FEATURES, quoted(self.features[0]))
        return replace(self, frame=frame)

    def write(self, frame: DataFrame, path: str) -> None:
        """Write this table's rows, which `frame` holds, without the columns of the search."""
        if self.has_texts:  # next to embedding the rows, restoring their order costs little
            frame = with_embedding(frame.orderBy(_POSITION).drop(_POSITION), self.embedding)
        frame.drop(FEATURES, _PRIORITY).write.parquet(path)


def _without_gaps(frame: DataFrame, name: str) -> DataFrame:
    """Turn stored values of `monotonically_increasing_id` into 0, 1, 2, ... in the same order.

    The rows stay where they are, and the driver gets one count for each partition that made ids.
    """
    partition = sf.shiftright(name, _ROW_BITS).cast("int")
    counts = dict(map(tuple, frame.groupBy(partition).count().collect()))
    sizes = [counts.get(number, 0) for number in range(max(counts, default=0))]
    # As one expression, since `lit` would call Java once for each partition.
    starts = sf.expr(f"array({', '.join(f'{start}L' for start in np.cumsum([0, *sizes]))})")
    return frame.withColumn(name, starts[partition] + sf.col(name) % (1 << _ROW_BITS))


def read_tables(
    spark: SparkSession, options: Flags, cleanup: ExitStack
) -> tuple[ComparedTable, ComparedTable | None]:
    """Read the input, and the reference if there is one, with vectors that can be compared."""
    table = _read(spark, options, cleanup, is_reference=False)
    if not options.against:
        return table, None
    with in_reference():
        reference = _read(spark, options, cleanup, is_reference=True)
    ours, theirs = table.origin, reference.origin
    if ours and theirs and not ours.embedder.is_like(theirs.embedder):
        raise InputError(
            f"the reference was embedded with {theirs.embedder.title}, and the input with "
            f"{ours.embedder.title}; their vectors cannot be compared"
        )
    return table, reference


def numbered(table: ComparedTable, reference: ComparedTable | None) -> list[str]:
    """Name the tables whose ids are their rows' numbers, as the output's folders are named."""
    tables = {"rows": table, "reference": reference}
    return [name for name, each in tables.items() if each and each.is_numbered]


@contextmanager
def in_reference() -> Iterator[None]:
    """Make errors say that they concern the table of `--against`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in the reference, {error}") from None


def require_written(spark: SparkSession, path: str, column: str, rows: int, filled: int) -> None:
    """Check that so many rows were written, and that so many of them have a value in the column."""
    written = spark.read.parquet(literal(path))
    counts = written.select(sf.count("*"), sf.count(quoted(column))).collect()[0]
    if tuple(counts) != (rows, filled):
        raise InputError(
            f"the search filled '{column}' in {filled:,} of {rows:,} rows, but {counts[1]:,} of "
            f"{counts[0]:,} were written. The input has changed meanwhile; run again"
        )


def _read(
    spark: SparkSession, options: Flags, cleanup: ExitStack, *, is_reference: bool
) -> ComparedTable:
    progress.stage("reading")
    path = options.against if is_reference else options.input
    needs_id = is_reference or input_needs_id(options)
    frame = spark.range(0)
    try:
        columns = open_input(spark, options, path=path)
        if not is_reference:
            options = for_input(options, columns)
        frame = columns.typed(spark)
        options = _with_default_id(options, columns)
        return _with_vectors(spark, columns, options, path, needs_id, cleanup)
    except NoRowsError:
        progress.say(f"{without_passwords(path)} has no rows")
    id_name = options.id or ("id" if needs_id else "")
    if needs_id and id_name.lower() not in map(str.lower, frame.columns):
        frame = frame.withColumn(id_name, sf.lit(None).cast("long"))
    return ComparedTable(
        frame.withColumn(FEATURES, sf.array().cast("array<float>")), id_name, [], []
    )


def _with_default_id(options: Flags, columns: Columns) -> Flags:
    """Without `--id`, take the table's `id` column, or the row numbers of a single .npy file."""
    names = {name.lower(): name for name in columns.rows.columns}
    id_name = options.id or names.get("id")
    if not id_name and columns.table.format == "npy" and "file" not in names:
        id_name = names.get("row")
    return options.replace(id=id_name)


def _with_vectors(
    spark: SparkSession,
    columns: Columns,
    options: Flags,
    path: str,
    needs_id: bool,
    cleanup: ExitStack,
) -> ComparedTable:
    features = choose_features(columns, options)
    embedder = named_embedder(options)
    if not (embedder or options.features):
        features, embedder = _texts_behind(columns, features, path)
    announce(columns, options, features)
    # The priority is the reference's, if there is one. It is read first, as it may be refused.
    priority = options.priority if path == (options.against or options.input) else None
    values = None
    if priority:
        typed = columns.typed(spark)
        values = priority_by_value(typed, priority, options.decimal, columns.table.semicolons)
    frame = with_features(spark, columns, features, embedder, options.on_invalid, cleanup)[0]
    if values is not None:
        frame = frame.withColumn(_PRIORITY, values)
        priority = _PRIORITY
    gets_id = needs_id and not options.id
    if gets_id:
        progress.say(f"{without_passwords(path)} has no id column, so `id` numbers its rows from 0")
        frame = frame.select(sf.monotonically_increasing_id().alias("id"), "*")
    texts = [n for n in columns.texts if n not in (options.id, HASH) and n in frame.columns]
    return ComparedTable(
        frame,
        "id" if gets_id else options.id or "",
        features,
        shown=described_columns(options) or (features if embedder else texts[:1]),
        origin=Origin.of(frame.schema[FEATURES]),
        priority=priority,
        has_texts=embedder is not None,
        has_new_columns=gets_id or (embedder is not None and HASH not in frame.columns),
        is_numbered=gets_id,
        has_own_vectors=columns.has_own_vectors(features),
    )


def _texts_behind(
    columns: Columns, features: list[str], path: str
) -> tuple[list[str], Embedder | None]:
    """Return the text columns and the embedder that made the features, or the features and None."""
    origin = Origin.of(find_field(columns.rows, features[0]))
    if origin and set(origin.columns) <= set(columns.rows.columns):
        return origin.columns, origin.embedder
    if origin is None and features == [EMBEDDING] and HASH in columns.rows.columns:
        raise InputError(
            f"{path} no longer says which texts '{EMBEDDING}' was made from. Name them with "
            f"--embed COLUMN, which uses these vectors again; or pass --features {EMBEDDING}"
        )
    return features, None
