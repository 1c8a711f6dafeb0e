"""From a table's columns to the vectors that a model sees, the same way at fit and predict."""

import json
import logging
import re
from dataclasses import asdict, dataclass

import numpy as np
from pyspark.ml.functions import vector_to_array
from pyspark.sql import DataFrame
from pyspark.sql import functions as sf
from pyspark.sql.types import ArrayType

from sparklsh.arrays import Array
from sparklsh.engine.features import count_rows, quoted
from sparklsh.engine.store.filesystem import FileSystem
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns
from sparklsh.fitting.archive import FORMAT_VERSION, check_version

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

    @property
    def labels(self) -> list[str]:
        return (
            [f"{self.features[0]}[{i}]" for i in range(self.width)]
            if self.is_vector
            else self.features
        )

    def standardized(self, frame: DataFrame) -> DataFrame:
        if self.mean is None or self.scale is None:
            return frame
        values = sf.col(FEATURES)
        if not isinstance(frame.schema[FEATURES].dataType, ArrayType):
            values = sf.when(values.isNotNull(), vector_to_array(values))
        mean, scale = (
            sf.from_json(sf.lit(json.dumps(v)), "array<double>") for v in (self.mean, self.scale)
        )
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
            json.dumps({"format": FORMAT_VERSION} | asdict(self)),
        )

    @classmethod
    def load(cls, files: FileSystem, model_path: str) -> "Preprocessing | None":
        """None for a model that was saved from Python."""
        path = f"{model_path}/preprocessing.json"
        if not files.exists(path):
            return None
        saved = json.loads(files.read_text(path))
        check_version(saved.pop("format"), path)
        return cls(**saved)


def stable_scaling(mean: Array, deviation: Array) -> tuple[list[float], list[float]]:
    """Rounded to about seven digits, so that the order of summation cannot change the rows."""
    deviation = np.where(deviation > 1e-13 * np.abs(mean), deviation, 1)
    unit = 2.0 ** (np.floor(np.log2(deviation) + 0.37) - 24)
    return (np.round(mean / unit) * unit).tolist(), (np.round(deviation / unit) * unit).tolist()


def check_cells(frame: DataFrame, columns: Columns, features: list[str], skip: bool) -> None:
    """Name the plain columns that hold missing or bad cells: an error, or a warning under skip."""
    holes = frame.select(sf.posexplode(FEATURES).alias("place", "value"))
    value = quoted("value")
    counts = (
        holes.where(value.isNull() | sf.isnan(value) | (sf.abs(value) == np.inf))
        .groupBy("place")
        .count()
    )
    problems = []
    for place, count in sorted(counts.collect()):
        text, example = columns.bad_cells(features[place])
        kinds = [f"{count_rows(text)} with text such as {example!r}"] if text else []
        kinds += (
            [f"{count_rows(count - text)} with a missing or infinite value"] if count > text else []
        )
        problems.append(f"column '{features[place]}' has {' and '.join(kinds)}")
    message = "; ".join(problems[:8]) + (
        f"; and {len(problems) - 8} more columns" if problems[8:] else ""
    )
    if problems and not skip:
        raise InputError(f"{message}. Mend them, or leave those rows out with --on-invalid skip")
    if problems:
        log.warning("skipping rows: %s", message)


def warn_of_ids(features: list[str], sample: Array, rows: int) -> None:
    for name, values in zip(features, sample.T, strict=True):
        distinct = len(values) >= 10 and len(set(values)) == len(values)
        counter = distinct and np.ptp(values) < 1.5 * rows
        if (values == np.round(values)).all() and (counter or _ID_NAME.search(name)):
            log.warning(
                "feature '%s' looks like an id, not a measurement; --exclude leaves it out", name
            )
