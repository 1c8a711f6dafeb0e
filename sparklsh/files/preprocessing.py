"""From a table's columns to the vectors that a model sees, the same way at fit and predict."""

import json
import logging
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyspark.ml.functions import vector_to_array
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import ArrayType

from sparklsh.arrays import Array
from sparklsh.engine.features import quoted
from sparklsh.engine.store.filesystem import FileSystem
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.formats import format1, format2, format3, schema
from sparklsh.texts.embedder import Embedder

log = logging.getLogger("sparklsh")

FEATURES = "sparklsh_features"
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|index|idx|rowid|uid|zip|unnamed: 0))$|[a-z]I[dD]$")


@dataclass(frozen=True)
class Preprocessing:
    features: list[str]
    is_vector: bool  # one vector column, or one plain column per feature
    width: int
    mean: list[float] | None = None
    scale: list[float] | None = None
    projected: bool = False
    medians: list[float] | None = None  # stand in for missing cells
    embedding: dict[str, Any] | None = None  # `schema.EMBEDDER`, if the features are texts

    def embedder_at(self, moved: str | None) -> Embedder | None:
        """The embedder, under the name that was saved unless it has moved."""
        if self.embedding is None:
            return None
        embedder = Embedder(**schema.EMBEDDER.arguments(self.embedding))
        return replace(embedder, model=Embedder.located(moved)) if moved else embedder

    @property
    def labels(self) -> list[str]:
        return (
            [f"{self.features[0]}[{i}]" for i in range(self.width)]
            if self.is_vector
            else self.features
        )

    def imputed(self, frame: DataFrame) -> DataFrame:
        medians = _literal(self.medians or [])
        filled = sf.zip_with(FEATURES, medians, lambda x, m: sf.coalesce(_finite(x), m))
        return frame.withColumn(FEATURES, filled)

    def standardized(self, frame: DataFrame) -> DataFrame:
        if self.mean is None or self.scale is None:
            return frame
        values = sf.col(FEATURES)
        if not isinstance(frame.schema[FEATURES].dataType, ArrayType):
            values = sf.when(values.isNotNull(), vector_to_array(values))
        mean, scale = _literal(self.mean), _literal(self.scale)
        scaled = sf.zip_with(
            sf.zip_with(values, mean, lambda x, m: x - m), scale, lambda x, s: x / s
        )
        # A row of another length stays as it is, to be reported as such.
        return frame.withColumn(
            FEATURES, sf.when(sf.size(values) == self.width, scaled).otherwise(values)
        )

    def restored(self, points: Array) -> Array:
        """Standardised points in the input's units."""
        return (
            points if self.mean is None or self.scale is None else points * self.scale + self.mean
        )

    def save(self, files: FileSystem, model_path: str) -> None:
        files.write_text(
            f"{model_path}/preprocessing.json",
            json.dumps({"format": schema.VERSION} | schema.PREPROCESSING.of(self)),
        )

    @classmethod
    def load(cls, files: FileSystem, model_path: str) -> "Preprocessing | None":
        """None for a model that was saved from Python."""
        path = f"{model_path}/preprocessing.json"
        if not files.exists(path):
            return None
        saved = json.loads(files.read_text(path))
        schema.check_version(saved["format"], path)
        for migration in (format1, format2, format3)[saved["format"] - 1 :]:
            saved = migration.migrate_preprocessing(saved)
        return cls(**schema.PREPROCESSING.arguments(saved))


def _literal(values: list[float]) -> Column:
    return sf.from_json(sf.lit(json.dumps(values)), "array<double>")


def _finite(value: Column) -> Column:
    return sf.when(sf.abs(value) < np.inf, value)  # to Spark, NaN is the largest of all


def find_medians(frame: DataFrame, features: list[str]) -> list[float]:
    cells = frame.select(sf.posexplode(FEATURES).alias("place", "value"))
    found = cells.groupBy("place").agg(sf.median(_finite(quoted("value")))).collect()
    medians = {row[0]: row[1] for row in found}
    for place, name in enumerate(features):
        if medians.get(place) is None:
            raise InputError(f"column '{name}' holds no number, so it has no median to impute")
    return [medians[place] for place in range(len(features))]


def stable_scaling(mean: Array, deviation: Array) -> tuple[list[float], list[float]]:
    """Rounded to about seven digits, so that the order of summation cannot change the rows."""
    deviation = np.where(deviation > 1e-13 * np.abs(mean), deviation, 1)
    unit = 2.0 ** (np.floor(np.log2(deviation) + 0.37) - 24)
    return (np.round(mean / unit) * unit).tolist(), (np.round(deviation / unit) * unit).tolist()


def check_cells(columns: Columns, features: list[str], on_invalid: str) -> dict[str, int]:
    """The missing or bad cells of each column: an error, or a warning if they are provided for."""
    if columns.holds_vectors(features):
        if on_invalid == "impute":
            raise InputError(
                f"--on-invalid impute needs plain columns, and '{features[0]}' holds vectors"
            )
        return {}
    if gaps := columns.gaps(features):
        message = columns.describe_gaps(gaps)
        if on_invalid == "error":
            raise InputError(
                f"{message}. Mend them, leave those rows out with --on-invalid skip, or fill in "
                "each column's median with --on-invalid impute"
            )
        log.warning(
            "%s: %s", "skipping rows" if on_invalid == "skip" else "imputing medians", message
        )
    return gaps


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.search(name))


def warn_of_ids(features: list[str], sample: Array, rows: int) -> None:
    for name, values in zip(features, sample.T, strict=True):
        distinct = len(values) >= 10 and len(set(values)) == len(values)
        counter = distinct and np.ptp(values) < 1.5 * rows
        if (values == np.round(values)).all() and (counter or is_id_name(name)):
            log.warning(
                "feature '%s' looks like an id, not a measurement; --id carries it through, and "
                "--exclude leaves it out too",
                name,
            )
