"""Embedding a table's texts on the executors."""

import json
import logging
import math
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
from sparklsh.engine.features import count_rows, find_field, invalid_rows, list_array, quoted
from sparklsh.engine.session import is_connect, keep, task_slots
from sparklsh.errors import InputError, NoRowsError
from sparklsh.texts.embedder import SEPARATOR, Embedder

log = logging.getLogger("sparklsh")

_ORIGIN = "sparklsh_origin"
_EMBEDDED = "vector array<float>, unknown double, is_long boolean"
_TASK_TEXTS = 2000  # enough to sort by length, and few enough for a bar that moves
_MOST_TASKS = 10_000  # each becomes a file
_BAR_SECONDS = 0.5  # between looks at the tasks


@dataclass(frozen=True)
class Origin:
    """Where a column of embeddings came from. Spark saves it with the column, in Parquet too."""

    embedder: Embedder
    columns: list[str]
    unknown_texts: int  # of which the model could not read the greater part

    @classmethod
    def of(cls, field: StructField) -> "Origin | None":
        if _ORIGIN not in field.metadata:
            return None
        saved = json.loads(field.metadata[_ORIGIN])
        return cls(**saved | {"embedder": Embedder(**saved["embedder"])})

    @property
    def metadata(self) -> dict[str, str]:
        return {_ORIGIN: json.dumps(asdict(self))}


def joined_text(frame: DataFrame, columns: list[str]) -> Column:
    """The columns as one text; null where all are blank."""
    values = [quoted(find_field(frame, name).name).cast("string") for name in columns]
    filled = [sf.when(value.rlike(r"[^\s\p{Z}]"), value) for value in values]
    return sf.when(sf.coalesce(*filled).isNotNull(), sf.concat_ws(SEPARATOR, *filled))


def embedded(
    frame: DataFrame,
    columns: list[str],
    embedder: Embedder,
    output: str,
    skip: bool,
    cleanup: ExitStack,
) -> DataFrame:
    """The cached frame with each text's vector, or null for a blank. The column has an `Origin`."""
    rows = _checked_rows(frame, columns, skip)
    progress.stage("embedding")
    slots = task_slots(frame.sparkSession) or 1
    embedder = _signed(frame.sparkSession, embedder, slots)
    tasks = min(slots * math.ceil(rows / _TASK_TEXTS / slots), _MOST_TASKS, rows)
    # In ranges, so that the rows keep their order.
    frame = frame.withColumn(output, sf.monotonically_increasing_id())
    frame = frame.repartitionByRange(tasks, output).sortWithinPartitions(output)

    def embed(texts: pd.Series) -> pd.DataFrame:
        return _embed(embedder, texts)

    udf = sf.pandas_udf(embed, _EMBEDDED)  # type: ignore[call-overload]
    frame, result = frame.withColumn(output, udf(joined_text(frame, columns))), quoted(output)
    keep(frame, cleanup, StorageLevel.DISK_ONLY)
    counts = frame.select(sf.count_if(result["unknown"] > 0.5), sf.count_if(result["is_long"]))
    unknown, long = _collect_in_view(counts, tasks)
    _tell(embedder, unknown, long)
    origin = Origin(embedder, columns, unknown)
    return frame.withColumn(output, result["vector"]).withMetadata(output, origin.metadata)


def _checked_rows(frame: DataFrame, columns: list[str], skip: bool) -> int:
    """The number of rows. Raises unless they hold texts."""
    for field in (find_field(frame, name) for name in columns):
        if field.dataType.typeName() not in ("string", "varchar", "char"):
            kind = field.dataType.simpleString()
            raise InputError(f"column '{field.name}' holds {kind}, not text")
    rows, filled = frame.select(sf.count("*"), sf.count(joined_text(frame, columns))).collect()[0]
    name = ", ".join(columns)
    if filled < rows and not skip:
        raise invalid_rows(name, [f"{count_rows(rows - filled)} with a null or empty text"])
    if not filled:
        raise (InputError if rows else NoRowsError)(f"there are no texts in column '{name}'")
    return rows


def _tell(embedder: Embedder, unknown: int, long: int) -> None:
    if unknown:
        fate = (
            "Such texts are marked only if equal" if embedder.parts_unknown else "They look alike"
        )
        log.warning(
            "the embedding model has no tokens for most of the text in %s. %s; for other "
            "languages, choose another with --embedding-model",
            *(count_rows(unknown), fate),
        )
    if long and embedder.in_pieces:
        log.info("long texts are embedded in pieces, and averaged: %s", count_rows(long))
    elif long:
        log.warning("as in this model's fit, long texts are cut short: %s", count_rows(long))


def _device() -> str:
    """The GPU that Spark gave this task, or else the CPU."""
    context = TaskContext.get()
    gpus = context.resources().get("gpu") if context else None
    return f"cuda:{gpus.addresses[0]}" if gpus and gpus.addresses else "cpu"


def _signed(spark: SparkSession, embedder: Embedder, slots: int) -> Embedder:
    """Each core loads the model now, so that a missing one stops the job at once."""

    def sign(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for _ in batches:
            yield pa.record_batch([list_array(embedder.signed(_device())[None])], ["signature"])

    found = spark.range(0, slots, 1, slots).mapInArrow(sign, "signature array<float>")
    signature = found.collect()[0].signature
    return replace(embedder, signature=embedder.signature or signature)


def _embed(embedder: Embedder, texts: pd.Series) -> pd.DataFrame:
    encoded = pa.array(texts.tolist(), pa.large_string(), from_pandas=True).dictionary_encode()
    is_blank = texts.isna().to_numpy()
    found = embedder.embed(encoded.dictionary.to_pylist() or ["-"], _device())
    places = np.asarray(encoded.indices.fill_null(0))
    return pd.DataFrame(
        {
            "vector": list_array(found.vectors[places], is_blank).to_pandas(),
            "unknown": found.unknown[places] * ~is_blank,
            "is_long": found.is_long[places] & ~is_blank,
        }
    )


def _collect_in_view(frame: DataFrame, tasks: int) -> Row:
    """The frame's one row. The bar moves as tasks end, but Connect does not tell of them."""
    spark = frame.sparkSession
    tracker = None if is_connect(spark) else spark.sparkContext.statusTracker()
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(frame.collect)
        while wait([job], _BAR_SECONDS).not_done:
            for stage in map(tracker.getStageInfo, tracker.getActiveStageIds()) if tracker else ():
                if stage and stage.numTasks == tasks:
                    progress.reach(stage.numCompletedTasks / tasks)
        return job.result()[0]
