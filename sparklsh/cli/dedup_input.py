"""The tables that `sparklsh dedup` compares: reading them, and giving them ids and vectors."""

from contextlib import ExitStack
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.cli.features import FEATURES, named_embedder, with_features
from sparklsh.cli.inputs import announce, choose_features, described_columns, open_input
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


@dataclass(frozen=True)
class DedupInput:
    """The command's input, or the reference that `--against` names."""

    frame: DataFrame  # with an id, and the vectors in `FEATURES`
    id: str
    features: list[str]  # the columns that the vectors come from; none if the table has no rows
    shown: list[str]  # the columns that the report's example pairs show
    origin: Origin | None = None  # how the vectors were embedded, if sparklsh did that
    priority: str | None = None  # the column that ranks the rows
    has_texts: bool = False  # whether the vectors stand for texts that the table holds
    has_new_columns: bool = False  # whether it has vectors or ids that the files lack
    has_own_vectors: bool = False  # whether the vectors only repeat one of its columns

    def materialised(self, path: str) -> "DedupInput":
        """Write new ids and vectors and read them back, since made again they could differ."""
        if not (self.has_new_columns or self.has_texts):
            return self
        frame = self.frame.drop(FEATURES) if self.has_own_vectors else self.frame
        if self.has_texts:
            frame = frame.withColumn(_POSITION, sf.monotonically_increasing_id())
        frame.write.parquet(path)
        frame = frame.sparkSession.read.parquet(literal(path))
        if self.has_own_vectors:
            frame = frame.withColumn(FEATURES, quoted(self.features[0]))
        return replace(self, frame=frame)

    def write(self, frame: DataFrame, path: str) -> None:
        """Write this table's rows, which `frame` holds, without the columns of the search."""
        if self.has_texts:  # next to embedding the rows, restoring their order costs little
            frame = with_embedding(frame.orderBy(_POSITION).drop(_POSITION), _PLAIN_EMBEDDING)
        frame.drop(FEATURES, _PRIORITY).write.parquet(path)


def read_inputs(
    spark: SparkSession, options: Flags, cleanup: ExitStack
) -> tuple[DedupInput, DedupInput | None]:
    """Read the input, and the reference if there is one, with vectors that can be compared."""
    table = _read(spark, options, options.input, cleanup)
    if not options.against:
        return _comparable(table, table.has_texts), None
    reference = _read(spark, options, options.against, cleanup)
    ours, theirs = table.origin, reference.origin
    if ours and theirs and not ours.embedder.is_like(theirs.embedder):
        raise InputError(
            f"the reference was embedded with {theirs.embedder.title}, and the input with "
            f"{ours.embedder.title}; their vectors cannot be compared"
        )
    by_wording = all(each.has_texts for each in (table, reference) if each.features)
    return _comparable(table, by_wording), _comparable(reference, by_wording)


def _read(spark: SparkSession, options: Flags, path: str, cleanup: ExitStack) -> DedupInput:
    progress.stage("reading")
    frame = spark.range(0)
    try:
        columns = open_input(spark, options, path=path)
        frame = columns.typed(spark)
        return _with_vectors(spark, columns, _with_default_id(options, columns), path, cleanup)
    except NoRowsError:
        progress.say(f"{without_passwords(path)} has no rows")
    id_name = options.id or "id"
    if id_name not in frame.columns:
        frame = frame.withColumn(id_name, sf.lit(None).cast("long"))
    return DedupInput(frame.withColumn(FEATURES, sf.array().cast("array<float>")), id_name, [], [])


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
    cleanup: ExitStack,
) -> DedupInput:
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
    if options.id is None:
        progress.say(f"{without_passwords(path)} has no id column, so its rows get one, `id`")
        frame = frame.select(sf.monotonically_increasing_id().alias("id"), "*")
    texts = [n for n in columns.texts if n not in (options.id, HASH) and n in frame.columns]
    return DedupInput(
        frame,
        options.id or "id",
        features,
        shown=described_columns(options) or (features if embedder else texts[:1]),
        origin=Origin.of(frame.schema[FEATURES]),
        priority=priority,
        has_texts=embedder is not None,
        has_new_columns=not options.id or (embedder is not None and HASH not in frame.columns),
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


def _comparable(table: DedupInput, by_wording: bool) -> DedupInput:
    """Add the texts' wording to embeddings, or refuse embeddings that would mislead without it."""
    if table.origin is None:
        return table
    frame = table.frame
    if table.has_texts:
        frame = frame.withColumn(_PLAIN_EMBEDDING, quoted(FEATURES))
        frame = frame.withMetadata(_PLAIN_EMBEDDING, table.origin.metadata)
    if by_wording:
        frame = frame.withColumn(FEATURES, wording_column(frame, _PLAIN_EMBEDDING))
    elif cause := table.origin.why_misleading:
        raise InputError(f"{cause}; deduplicate the texts themselves, with --embed COLUMN")
    return replace(table, frame=frame)
