"""Embeds a table's texts on the executors, and reuses the vectors that it has stored for them."""

import json
import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel, TaskContext
from pyspark.sql import Column, DataFrame, Row, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql.types import StructField

from sparklsh import progress
from sparklsh.errors import InputError, NoRowsError
from sparklsh.saved.preparation.embedder import FILLED, SEPARATOR, Embedder
from sparklsh.saved.preparation.stored import (
    CHECKED_TEXTS,
    DIGEST_DIGITS,
    EMBEDDING,
    HASH,
    HASHED_VALUES,
    VALUE_SCALE,
    agrees,
    model_hash,
    settings_line,
)
from sparklsh.saved.preparation.wording import with_wording
from sparklsh.spark.features import (
    count_rows,
    find_column,
    find_field,
    invalid_rows,
    list_array,
    quoted,
)
from sparklsh.spark.records import on_executors
from sparklsh.spark.session import is_connect, keep, task_slots

log = logging.getLogger("sparklsh")

_ORIGIN = "sparklsh_origin"
_VECTOR = "array<float>"
_EMBEDDED = f"vector {_VECTOR}, unknown double, is_long boolean"
_TASK_TEXTS = 2000  # a task gets enough to sort by length, and few enough for a bar that moves
_MOST_TASKS = 10_000  # each becomes a file
_MOST_MODELS = 16  # checking a model's stored vectors takes a job; others are embedded afresh
_BAR_SECONDS = 0.5  # the progress bar looks at the tasks this often


@dataclass(frozen=True)
class Origin:
    """Says where a column of embeddings came from. Spark saves it with the column in Parquet."""

    embedder: Embedder
    columns: list[str]
    unknown_texts: int  # how many texts were mostly characters that the model has no tokens for
    long_texts: int = 0  # how many were longer than it reads at once

    @classmethod
    def of(cls, field: StructField) -> "Origin | None":
        if _ORIGIN not in field.metadata:
            return None
        saved = json.loads(field.metadata[_ORIGIN])
        if saved["embedder"].pop("parts_unknown", False):  # an earlier `dedup` told them apart
            saved["unknown_texts"] = 0
        return cls(**saved | {"embedder": Embedder(**saved["embedder"])})

    def is_of(self, columns: list[str]) -> bool:
        return [name.lower() for name in self.columns] == [name.lower() for name in columns]

    @property
    def why_misleading(self) -> str | None:
        """Say why these vectors alone cannot tell duplicates from other texts, if they cannot."""
        if not (self.long_texts or self.unknown_texts):
            return None
        return (
            f"of the embedded texts, {self.long_texts:,} were long and {self.unknown_texts:,} "
            "mostly unknown to the model, so different ones have similar vectors"
        )

    @property
    def metadata(self) -> dict[str, str]:
        return {_ORIGIN: json.dumps(asdict(self))}


def joined_text(frame: DataFrame, columns: list[str]) -> Column:
    """Join the columns into one text, which is null where all are blank."""
    values = [find_column(frame, name).cast("string") for name in columns]
    filled = [sf.when(value.rlike(FILLED), value) for value in values]
    return sf.when(sf.coalesce(*filled).isNotNull(), sf.concat_ws(SEPARATOR, *filled))


def embedded(
    frame: DataFrame,
    columns: list[str],
    embedder: Embedder,
    output: str,
    skip: bool,
    cleanup: ExitStack,
) -> DataFrame:
    """Add each text's vector, or null for a blank, as a column that has an `Origin`.

    Stored vectors are used where `preparation.stored` allows it. If any text is embedded, the
    frame is cached until the cleanup runs.
    """
    spark = frame.sparkSession
    texts = _Texts.of(frame, columns, embedder)
    rows, filled, by_model = _count(frame, texts, columns, skip)
    slots = task_slots(spark) or 1
    if not embedder.signature or by_model[model_hash(embedder)] < filled:
        progress.stage("embedding")
        # If texts are sure to be embedded, every core loads the model.
        embedder = _signed(spark, embedder, slots if by_model.total() < filled else 1)
    models = [
        model
        for model, _ in by_model.most_common(_MOST_MODELS)
        if model == model_hash(embedder) or _passes_check(frame, texts, model, embedder)
    ]
    reused = sum(by_model[model] for model in models)
    _report_reuse(texts.field, reused, filled)
    earlier = Origin.of(texts.field) if texts.field and reused else None
    unknown = earlier.unknown_texts if earlier else 0
    long = earlier.long_texts if earlier else 0
    if reused == filled:
        frame = frame.withColumn(output, sf.when(texts.text.isNotNull(), texts.vector))
        return frame.withMetadata(output, Origin(embedder, columns, unknown, long).metadata)

    tasks = min(slots * math.ceil(rows / _TASK_TEXTS / slots), _MOST_TASKS, rows)
    # In ranges, so that the rows keep their order.
    frame = frame.withColumn(output, sf.monotonically_increasing_id())
    frame = frame.repartitionByRange(tasks, output).sortWithinPartitions(output)
    frame = frame.withColumn(output, texts.embedded(embedder, models))
    result = quoted(output)
    keep(frame, cleanup, StorageLevel.DISK_ONLY)
    counts = frame.select(sf.count_if(result["unknown"] > 0.5), sf.count_if(result["is_long"]))
    new_unknown, new_long = _collect_with_progress(counts, tasks)
    _warn_of_unread_text(embedder, new_unknown, new_long)
    origin = Origin(embedder, columns, unknown + new_unknown, long + new_long)
    return frame.withColumn(output, result["vector"]).withMetadata(output, origin.metadata)


def embedding_column(frame: DataFrame, columns: list[str], embedder: Embedder) -> Column:
    """Give each text's vector, or null for a blank. This runs no job, so a stream can use it.

    A stored vector is used only if its hash names this very model.
    """
    return _Texts.of(frame, columns, embedder).embedded(embedder, [model_hash(embedder)])["vector"]


def wording_column(frame: DataFrame, name: str) -> Column:
    """Give the vectors that `dedup` compares, from a column that `embedded` made."""
    origin = Origin.of(frame.schema[name])
    assert origin is not None
    embedder = origin.embedder

    def mix(texts: pd.Series, vectors: pd.Series) -> pd.Series:
        is_filled = texts.notna().to_numpy()
        mixed = np.zeros((len(texts), len(embedder.signature or ())), np.float32)
        if is_filled.any():
            rows = np.stack(vectors[is_filled].tolist())
            mixed[is_filled] = with_wording(embedder, texts[is_filled].tolist(), rows, _device())
        return list_array(mixed, ~is_filled).to_pandas()

    udf = sf.pandas_udf(mix, _VECTOR)  # type: ignore[call-overload]
    return udf(joined_text(frame, origin.columns), quoted(name))


def with_embedding(frame: DataFrame, output: str) -> DataFrame:
    """Give the result of `embedded` as it is written out, with EMBEDDING and HASH for `output`.

    If the table has a column EMBEDDING from another source, it stays, and `output` is dropped.
    """
    origin = Origin.of(frame.schema[output])
    assert origin is not None
    if field := _field_named(frame, EMBEDDING):
        theirs = Origin.of(field)
        if theirs is None or not theirs.is_of(origin.columns):
            return frame.drop(output)
        if not theirs.embedder.is_like(origin.embedder):
            return frame.drop(output)
    text = joined_text(frame, origin.columns)
    model = sf.lit(f"{model_hash(origin.embedder)}-")
    hashes = sf.concat(model, _digest(origin.embedder, text, quoted(output)))
    frame = frame.drop(EMBEDDING, HASH).withColumn(HASH, sf.when(text.isNotNull(), hashes))
    return frame.withColumnRenamed(output, EMBEDDING)


@dataclass(frozen=True, eq=False)
class _Texts:
    """Holds the columns of a table's texts, and of the vectors that it has stored for them."""

    text: Column
    field: StructField | None  # of the stored vectors
    vector: Column
    model: Column  # the hash of the model that made the vector; null unless the digest matches

    @classmethod
    def of(cls, frame: DataFrame, columns: list[str], embedder: Embedder) -> "_Texts":
        for each in (find_field(frame, name) for name in columns):
            if each.dataType.typeName() not in ("string", "varchar", "char"):
                kind = each.dataType.simpleString()
                raise InputError(f"column '{each.name}' holds {kind}, not text")
        text, field = joined_text(frame, columns), _stored_field(frame, columns)
        hashes = _field_named(frame, HASH)
        if field is None or hashes is None:
            return cls(text, field, sf.lit(None).cast(_VECTOR), sf.lit(None).cast("string"))
        vector, saved = quoted(field.name).cast(_VECTOR), quoted(hashes.name).cast("string")
        matches = sf.substring_index(saved, "-", -1) == _digest(embedder, text, vector)
        return cls(text, field, vector, sf.when(matches, sf.substring_index(saved, "-", 1)))

    def embedded(self, embedder: Embedder, models: list[str]) -> Column:
        """Give `_EMBEDDED` for each row. Those with a vector of one of these models keep it."""

        def embed(texts: pd.Series) -> pd.DataFrame:
            return _embed(embedder, texts)

        udf = sf.pandas_udf(embed, _EMBEDDED)  # type: ignore[call-overload]
        if self.field is None or not models:
            return udf(self.text)
        is_reused = sf.coalesce(self.model.isin(models), sf.lit(False))
        reused = sf.struct(
            self.vector.alias("vector"),
            sf.lit(0.0).alias("unknown"),
            sf.lit(False).alias("is_long"),
        )
        # Spark calls a UDF on every row, whatever condition surrounds it.
        return sf.when(is_reused, reused).otherwise(udf(sf.when(~is_reused, self.text)))


def _field_named(frame: DataFrame, name: str) -> StructField | None:
    return next((field for field in frame.schema if field.name.lower() == name), None)


def _stored_field(frame: DataFrame, columns: list[str]) -> StructField | None:
    """Find the column that may hold the vectors of these texts."""
    made = [f for f in frame.schema if (origin := Origin.of(f)) and origin.is_of(columns)]
    for field in filter(None, [*made, _field_named(frame, EMBEDDING)]):
        if field.dataType.simpleString() in (_VECTOR, "array<double>"):
            return field
    return None


def _digest(embedder: Embedder, text: Column, vector: Column) -> Column:
    """Compute `preparation.stored.digest` in Spark."""
    values = [sf.get(vector, place).cast("double") * VALUE_SCALE for place in range(HASHED_VALUES)]
    numbers = [number.cast("string") for number in (sf.size(vector), *map(sf.floor, values))]
    lines = sf.concat_ws("\n", sf.lit(settings_line(embedder)), *numbers, text)
    return sf.substring(sf.sha2(lines, 256), 1, DIGEST_DIGITS)


def _count(
    frame: DataFrame, texts: _Texts, columns: list[str], skip: bool
) -> tuple[int, int, Counter[str]]:
    """Count the rows, the texts, and each model's unchanged vectors. Raises on blank texts."""
    kinds = frame.select(texts.model.alias("model"), texts.text.alias("text"))
    counts = kinds.groupBy("model").agg(sf.count("*"), sf.count("text")).collect()
    rows = sum(count[1] for count in counts)
    filled = sum(count[2] for count in counts)
    name = ", ".join(columns)
    if filled < rows and not skip:
        raise invalid_rows(name, [f"{count_rows(rows - filled)} with a null or empty text"])
    if not filled:
        raise (InputError if rows else NoRowsError)(f"there are no texts in column '{name}'")
    return rows, filled, Counter({model: count for model, _, count in counts if model})


def _passes_check(frame: DataFrame, texts: _Texts, model: str, embedder: Embedder) -> bool:
    """Embed a few texts of a stored model again, on an executor, and say whether they agree."""

    def check(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            few = batch.to_pydict()
            ok = agrees(embedder, few["text"], few["vector"], _device())
            yield pa.record_batch([[ok]], ["ok"])

    rows = frame.where(texts.model == model)
    rows = rows.select(texts.text.alias("text"), texts.vector.alias("vector")).limit(CHECKED_TEXTS)
    return all(row.ok for row in rows.mapInArrow(check, "ok boolean").collect())


def _report_reuse(field: StructField | None, reused: int, filled: int) -> None:
    if field is None:
        return
    if reused == filled:
        progress.say(f"The texts are not embedded again: their vectors are in '{field.name}'")
    elif reused:
        progress.say(
            f"Embedding {filled - reused:,} of {filled:,} texts; the others have their vectors in "
            f"'{field.name}'"
        )
    else:
        progress.say(
            f"Embedding the texts: no '{HASH}' shows that '{field.name}' holds this model's "
            "vectors of them"
        )


def _warn_of_unread_text(embedder: Embedder, unknown: int, long: int) -> None:
    if unknown:
        log.warning(
            "the embedding model has no tokens for most of the text in %s. Such texts fall into "
            "one topic, and are duplicates only if equal; for other languages, choose another "
            "model with --embedding-model",
            count_rows(unknown),
        )
    if long and embedder.in_pieces:
        log.info("long texts are embedded in pieces, and averaged: %s", count_rows(long))
    elif long:
        log.warning("as in this model's fit, long texts are cut short: %s", count_rows(long))


def _device() -> str:
    """Name the GPU that Spark gave this task, or else the CPU."""
    context = TaskContext.get()
    gpus = context.resources().get("gpu") if context else None
    return f"cuda:{gpus.addresses[0]}" if gpus and gpus.addresses else "cpu"


def _signed(spark: SparkSession, embedder: Embedder, slots: int) -> Embedder:
    """Give the embedder its signature. Each slot loads the model, so a missing one fails now."""
    signature = on_executors(spark, lambda _: embedder.signed(_device()).tolist(), slots, slots)[0]
    return replace(embedder, signature=embedder.signature or signature)


def _embed(embedder: Embedder, texts: pd.Series) -> pd.DataFrame:
    is_blank = texts.isna().to_numpy()
    if is_blank.all():  # then no model is loaded
        return pd.DataFrame({"vector": [None] * len(texts), "unknown": 0.0, "is_long": False})
    encoded = pa.array(texts.tolist(), pa.large_string(), from_pandas=True).dictionary_encode()
    found = embedder.embed(encoded.dictionary.to_pylist(), _device())
    places = np.asarray(encoded.indices.fill_null(0))
    return pd.DataFrame(
        {
            "vector": list_array(found.vectors[places], is_blank).to_pandas(),
            "unknown": found.unknown[places] * ~is_blank,
            "is_long": found.is_long[places] & ~is_blank,
        }
    )


def _collect_with_progress(frame: DataFrame, tasks: int) -> Row:
    """Collect the frame's one row, and move the progress bar as its tasks end."""
    spark = frame.sparkSession
    if is_connect(spark):  # which does not report its tasks
        return frame.collect()[0]
    tracker = spark.sparkContext.statusTracker()
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(frame.collect)
        while wait([job], _BAR_SECONDS).not_done:
            for stage in map(tracker.getStageInfo, tracker.getActiveStageIds()):
                if stage and stage.numTasks == tasks:
                    progress.reach(stage.numCompletedTasks / tasks)
        return job.result()[0]
