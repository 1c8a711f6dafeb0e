"""`sparklsh.load` opens a model's folder through PyArrow, and labels rows with no Spark."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from operator import length_hint
from typing import Any

import numpy as np

from sparklsh.arrays import Array, in_range, read_only, spans
from sparklsh.errors import InputError
from sparklsh.fit.fitted import Fitted
from sparklsh.machine import memory_bytes
from sparklsh.options import MOST_NEAREST
from sparklsh.saved.folders import ArrowFiles
from sparklsh.saved.local_inputs import InputReader
from sparklsh.saved.models import model_path, read_clustering
from sparklsh.saved.pipeline import ArrowFolder, Stage, leading_to, stage_folders, written_by
from sparklsh.saved.preparation.columns import InputColumn
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.search.hashing.projection import Matrix

_CHUNK_VALUES = 1 << 22  # the input is prepared this many values at a time
_MEMORY_SHARE = 0.5  # a posterior may take this much, which leaves room for the rows and the model


class LocalModel:
    """Labels rows in this process with a k-means or mixture model, as `transform` would.

    Rows are a matrix, a table or dict with the fit's columns, or texts for a model of texts.
    An invalid row is an error; or if the fit skipped those, its cluster is -1.
    """

    def __init__(
        self, fitted: Fitted, reader: InputReader, skips: bool, stages: Sequence[Stage] = ()
    ) -> None:
        self._fitted = fitted
        self._reader = reader
        self._stages = stages or [Stage(reader.preparation, skips)]  # only a pipeline has several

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

    def predict_proba(self, X: Any) -> Array:
        """Return a mixture's (n, k) posterior. A skipped row's is all NaN."""
        if self._fitted.components.labelling_mode == "nearest":
            raise InputError(
                "a k-means model has no probabilities; `nearest` gives its distances, or fit a "
                "mixture"
            )
        k = len(self.centers)
        if self._reader.preparation.embedder:
            _require_room(length_hint(X), k)  # before the texts are embedded, which is slow
        features = self._reader.features(X)
        _require_room(features.shape[0], k)
        posterior = np.full((features.shape[0], k), np.nan)
        for places, rows in self._valid(features, k):
            soft = self._fitted.assign(rows, "soft")[0].as_responsibilities()
            posterior[places] = 0
            posterior[places[soft.rows], soft.members] = soft.values
        return posterior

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

    def _valid(self, features: Matrix, outputs: int = 1) -> Iterator[tuple[Array, Array]]:
        """Yield the valid rows' positions and prepared values, a bounded number at a time.

        `outputs` is how many values the caller works out for each row.
        """
        row_values = max(self.centers.shape[1], outputs)
        for span in spans(features.shape[0], _CHUNK_VALUES // row_values):
            rows = features[span]
            is_valid = np.ones(rows.shape[0], bool)
            is_dropped = ~is_valid
            for stage in self._stages:
                rows = stage.preparation.apply(rows)
                is_valid &= in_range(rows).all(axis=1)
                if stage is not self._stages[-1]:
                    rows = rows.astype(np.float64, copy=False)  # as in the stage's Vector column
                elif self._fitted.space.cosine:
                    is_valid &= rows.any(axis=1)
                if stage.drops:
                    is_dropped = ~is_valid
                if not (stage.skips or (is_allowed := is_valid | is_dropped).all()):
                    raise InputError(
                        f"row {span.start + is_allowed.argmin()} is blank, holds a missing value "
                        "or one beyond ±1e150, or is all zeros under cosine"
                    )
            if is_valid.any():
                yield span.start + np.flatnonzero(is_valid), rows[is_valid]


def _require_room(rows: int, k: int) -> None:
    needed = 8 * rows * k
    if needed > _MEMORY_SHARE * memory_bytes():
        raise InputError(
            f"the probabilities of {rows:,} rows in {k:,} clusters would take "
            f"{needed / 2**30:,.1f} GiB, too much for this machine; pass fewer rows at a time, or "
            "use `nearest`"
        )


def load(path: str | os.PathLike[str]) -> LocalModel:
    """Open a saved k-means or mixture model without Spark, to label rows in this process.

    `path` is a folder that `save` or `sparklsh fit` wrote: local, or any URI that PyArrow reads.
    It may hold a `PipelineModel` in which a `TableEncoder` or a `RandomProjection` comes first.
    The result has `predict`, `predict_proba`, `nearest`, `centers` and `prices`.
    """
    files, path = ArrowFiles.of(os.fspath(path))
    *earlier, folder = stage_folders(ArrowFolder(files, model_path(files, path)))
    fitted, _, preparation = read_clustering(folder)
    if folder.params["sampler"] == "exact":
        fitted = replace(fitted, index=None)
    column, is_set = folder.params["featuresCol"], "featuresCol" in folder.metadata["paramMap"]
    preparation = preparation or Preparation.of_vectors(column, fitted.components.dimension)
    skips = folder.params["handleInvalid"] == "skip"

    reads = preparation
    if is_set:
        reads = replace(preparation, kind="vector", columns=[InputColumn(column)])
    elif column not in preparation.names and column.lower() in written_by(earlier):
        raise InputError(
            f"the last stage of {path} could read its own columns or an earlier stage's "
            f"'{column}'; set its featuresCol, or save it alone"
        )
    stages = leading_to(Stage(reads, skips), earlier)
    if len(stages) == 1:
        return LocalModel(fitted, InputReader(preparation, column, is_set), skips)
    # No column may stand in for the first stage's own, least of all one that is prepared already.
    return LocalModel(fitted, InputReader(stages[0].preparation, "", False), skips, stages)
