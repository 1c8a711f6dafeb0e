"""Turning a column of texts into unit vectors, with sentence-transformers on the executors."""

import gc
import math
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf

from sparklsh import progress
from sparklsh.arrays import Array
from sparklsh.engine.features import count_rows, find_field, invalid_rows, list_array, quoted
from sparklsh.engine.session import is_connect, keep, task_slots
from sparklsh.errors import InputError

# Apache-2.0, 90 MB, and some hundreds of short English texts a second on one core.
DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
MISSING_EXTRA = "embedding needs the `text` extra; in sparklsh's folder, run: pip install '.[text]'"

_KNOWN_TEXT = "A short sentence by which a model is known again. 12, 34."
_SAME_MODEL = 0.9999  # cosine of its two embeddings; other hardware changes only the last digits
_TASK_TEXTS = 2000  # enough to sort by length, and few enough for a bar that moves
_MOST_TASKS = 10_000  # each becomes a file
_BAR_SECONDS = 0.5  # between looks at the tasks


@dataclass(frozen=True)
class Embedder:
    model: str  # a name on the Hugging Face Hub, or a folder
    signature: list[float] | None = None  # its embedding of the known text

    @classmethod
    def named(cls, model: str | None) -> "Embedder":
        return cls(
            os.path.abspath(model) if model and os.path.isdir(model) else model or DEFAULT_MODEL
        )

    def embedded(
        self, frame: DataFrame, column: str, output: str, skip: bool, cleanup: ExitStack
    ) -> tuple[DataFrame, "Embedder"]:
        """The cached frame with each text's vector, or null for a blank; and the model as found."""
        spark, text = frame.sparkSession, _text(frame, column)
        rows, filled = frame.select(sf.count("*"), sf.count(text)).collect()[0]
        if filled < rows and not skip:
            raise invalid_rows(column, [f"{count_rows(rows - filled)} with a null or empty text"])
        if not filled:
            raise InputError(f"there are no texts in column '{column}'")
        progress.stage("embedding")
        slots = task_slots(spark) or 1
        known = self._checked(spark, slots)
        tasks = min(slots * math.ceil(rows / _TASK_TEXTS / slots), _MOST_TASKS, rows)
        # In ranges, so that the rows keep their order.
        spread = frame.withColumn(output, sf.monotonically_increasing_id())
        spread = spread.repartitionByRange(tasks, output).sortWithinPartitions(output)

        def embed(texts: pd.Series) -> pd.Series:
            return _embed(known, texts)

        udf = sf.pandas_udf(embed, "array<float>")  # type: ignore[call-overload]
        frame = spread.withColumn(output, udf(text))
        keep(frame, cleanup, StorageLevel.DISK_ONLY)
        _count_in_view(frame, tasks)
        return frame, known

    def _checked(self, spark: SparkSession, slots: int) -> "Embedder":
        """Each core loads the model now, so that a missing one stops the job at once."""

        def sign(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for _ in batches:
                yield pa.record_batch([list_array(self.loaded()[1][None])], ["signature"])

        found = spark.range(0, slots, 1, slots).mapInArrow(sign, "signature array<float>")
        signature = found.collect()[0].signature
        return replace(self, signature=self.signature or signature)

    def loaded(self) -> tuple[Any, Array]:
        model, signature = _load(self.model)
        expected = self.signature
        if expected and (len(expected) != len(signature) or signature @ expected < _SAME_MODEL):
            raise InputError(
                f"the embedding model {self.model} has changed since the clusters were fitted. "
                "Name a copy of the earlier one with --embedding-model, or fit afresh"
            )
        return model, signature


def _text(frame: DataFrame, column: str) -> Column:
    field = find_field(frame, column)
    if field.dataType.typeName() not in ("string", "varchar", "char"):
        raise InputError(f"column '{column}' holds {field.dataType.simpleString()}, not text")
    return sf.when(quoted(field.name).rlike(r"[^\s\p{Z}]"), quoted(field.name))


@cache
def _load(name: str) -> tuple[Any, Array]:
    """Once a worker."""
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError:
        raise InputError(f"{MISSING_EXTRA}, for the executors' Python too") from None
    try:
        model = SentenceTransformer(name, trust_remote_code=False)
    except Exception as error:  # the hub, the file system and PyTorch each have their own
        cause = " ".join(str(error).split())
        if "trust_remote_code" in cause:
            raise InputError(
                f"the embedding model {name} brings code of its own, which sparklsh never runs; "
                "choose another with --embedding-model"
            ) from None
        raise InputError(
            f"cannot load the embedding model {name} ({cause[:160]}). Check its name. Without a "
            f"network, run `hf download {name} --local-dir FOLDER` elsewhere, copy that folder "
            "to every executor, and pass --embedding-model FOLDER"
        ) from None
    gc.freeze()  # or Spark's collection after each task would go through all of PyTorch
    return model, _encode(model, [_KNOWN_TEXT])[0]


def _encode(model: Any, texts: list[str]) -> Array:
    return np.asarray(
        model.encode(texts, normalize_embeddings=True, show_progress_bar=False), np.float32
    )


def _embed(embedder: Embedder, texts: pd.Series) -> pd.Series:
    model, signature = embedder.loaded()
    places, distinct = pd.factorize(texts)
    vectors = _encode(model, list(distinct)) if len(distinct) else signature[None]
    return list_array(vectors[places], places < 0).to_pandas()


def _count_in_view(frame: DataFrame, tasks: int) -> None:
    """Fill the cache, and move the bar as its tasks end. Connect does not tell of them."""
    spark = frame.sparkSession
    tracker = None if is_connect(spark) else spark.sparkContext.statusTracker()
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(frame.count)
        while wait([job], _BAR_SECONDS).not_done:
            for stage in map(tracker.getStageInfo, tracker.getActiveStageIds()) if tracker else ():
                if stage and stage.numTasks == tasks:
                    progress.reach(stage.numCompletedTasks / tasks)
        job.result()
