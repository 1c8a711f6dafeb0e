"""`sparklsh.load` opens a model's folder through PyArrow, and labels rows with no Spark."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparklsh.arrays import Array, in_range, read_only, spans
from sparklsh.errors import InputError
from sparklsh.fit.fitted import Fitted
from sparklsh.options import MOST_NEAREST
from sparklsh.saved.folders import ArrowFiles
from sparklsh.saved.local_inputs import InputReader
from sparklsh.saved.models import ModelFolder, model_path, read_clustering
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.search.hashing.projection import Matrix

_CLASSES = ("sparklsh.LSHKMeansModel", "sparklsh.LSHGaussianMixtureModel")
_CHUNK_VALUES = 1 << 22  # the input is prepared this many values at a time


class LocalModel:
    """Labels rows in this process with a k-means or mixture model, as `transform` would.

    Rows are a matrix, a table or dict with the fit's columns, or texts for a model of texts.
    An invalid row is an error; or if the fit skipped those, its cluster is -1.
    """

    def __init__(self, fitted: Fitted, reader: InputReader, skips: bool) -> None:
        self._fitted = fitted
        self._reader = reader
        self._skips = skips

    def __repr__(self) -> str:
        return f"LocalModel: k={len(self.centers)}, numFeatures={self._reader.preparation.width}"

    @property
    def centers(self) -> Array:
        """These are the (k, d) centres or means, after any scaling and projection."""
        return read_only(self._fitted.components.means)

    @property
    def prices(self) -> Array:
        """Bounded sizes add these (k,) to the squared distances, or to 1 - cos. Else they are 0."""
        return read_only(self._fitted.components.search.prices)

    def predict(self, X: Any) -> Array:
        """Return the (n,) clusters of the rows."""
        features = self._reader.features(X)
        mode = self._fitted.components.labelling_mode
        labels = np.full(features.shape[0], -1, np.int32)
        for places, rows in self._valid(features):
            labels[places] = self._fitted.assign(rows, mode)[0].labels
        return labels

    def nearest(self, X: Any, count: int = 8) -> tuple[Array, Array]:
        """Return each row's nearest clusters, best first, and its distances: both (n, count)."""
        if not isinstance(count, Integral) or not 1 <= count <= MOST_NEAREST:
            raise InputError(f"count must be from 1 to {MOST_NEAREST}, not {count!r}")
        features = self._reader.features(X)
        clusters = np.full((features.shape[0], min(count, len(self.centers))), -1, np.int32)
        distances = np.full(clusters.shape, np.nan)
        for places, rows in self._valid(features):
            clusters[places], distances[places] = self._fitted.labeller.ranked(rows, count)
        return clusters, distances

    def _valid(self, features: Matrix) -> Iterator[tuple[Array, Array]]:
        """Yield the valid rows' positions and prepared values, a bounded number at a time."""
        for span in spans(features.shape[0], _CHUNK_VALUES // self.centers.shape[1]):
            rows = self._reader.preparation.apply(features[span])
            is_valid = in_range(rows).all(axis=1)
            if self._fitted.space.cosine:
                is_valid &= rows.any(axis=1)
            if not (self._skips or is_valid.all()):
                raise InputError(
                    f"row {span.start + is_valid.argmin()} is blank, holds a missing value or one "
                    "beyond ±1e150, or is all zeros under cosine"
                )
            if is_valid.any():
                yield span.start + np.flatnonzero(is_valid), rows[is_valid]


def load(path: str | os.PathLike[str]) -> LocalModel:
    """Open a saved k-means or mixture model without Spark, to label rows in this process.

    `path` is a folder that `save` or `sparklsh fit` wrote: local, or any URI that PyArrow reads.
    The result has `predict`, `nearest`, `centers` and `prices`.
    """
    files, path = ArrowFiles.of(os.fspath(path))
    folder = _ArrowFolder(files, model_path(files, path))
    if (kind := folder.metadata["class"]) not in _CLASSES:
        raise InputError(f"{path} holds a {kind}, not a k-means or mixture model")
    fitted, _, preparation = read_clustering(folder)
    if folder.params["sampler"] == "exact":
        fitted = replace(fitted, index=None)
    column = folder.params["featuresCol"]
    preparation = preparation or Preparation.of_vectors(column, fitted.components.dimension)
    reader = InputReader(preparation, column, "featuresCol" in folder.metadata["paramMap"])
    return LocalModel(fitted, reader, skips=folder.params["handleInvalid"] == "skip")


@dataclass
class _ArrowFolder(ModelFolder):
    files: ArrowFiles
    path: str

    def text(self, name: str) -> str | None:
        return "".join(map(self.files.read_text, self._parts(name))) or None

    def tables(self, name: str, columns: str) -> Iterator[pa.Table]:
        for system, part in map(self.files.locate, self._parts(name)):
            with system.open_input_file(part) as file:
                yield pq.ParquetFile(file).read()

    def _parts(self, name: str) -> list[str]:
        """List the entry itself if it is a file, and otherwise the files that Spark wrote in it."""
        entry = self.files.qualified(f"{self.path}/{name}")
        if self.files.is_file(entry):
            return [entry]
        return [f"{entry}/{n}" for n in self.files.children(entry) if n.startswith("part-")]
