"""The model that `sparklsh.load` returns."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from sparklsh.arrays import Array, in_range, read_only, spans
from sparklsh.errors import InputError
from sparklsh.fit.fitted import MOST_NEAREST, Fitted
from sparklsh.saved.local_inputs import InputReader
from sparklsh.search.hashing.projection import Matrix

_CHUNK_VALUES = 1 << 22  # of the input, which are prepared at once


class LocalModel:
    """A k-means or mixture model that labels rows in this process, as `transform` would.

    Rows are a matrix, a table or dict with the fit's columns, or texts for a model of texts.
    An invalid row is an error; or if the fit skipped those, its cluster is -1.
    """

    def __init__(self, fitted: Fitted, reader: InputReader, skips: bool) -> None:
        self._fitted, self._reader, self._skips = fitted, reader, skips

    def __repr__(self) -> str:
        return f"LocalModel: k={len(self.centers)}, numFeatures={self._reader.preparation.width}"

    @property
    def centers(self) -> Array:
        """(k, d) the centres or means, in the units that any scaling and projection lead to."""
        return read_only(self._fitted.components.means)

    @property
    def prices(self) -> Array:
        """(k,) what bounded sizes add to each squared distance, or to 1 - cos; otherwise zeros."""
        return read_only(self._fitted.components.search.prices)

    def predict(self, X: Any) -> Array:
        """(n,) each row's cluster."""
        features, mode = self._reader.features(X), self._fitted.components.labelling_mode
        labels = np.full(features.shape[0], -1, np.int32)
        for places, rows in self._valid(features):
            labels[places] = self._fitted.assign(rows, mode)[0].labels
        return labels

    def nearest(self, X: Any, count: int = 8) -> tuple[Array, Array]:
        """(n, count) each row's clusters in the order that it prefers them, and its distances."""
        if not isinstance(count, Integral) or not 1 <= count <= MOST_NEAREST:
            raise InputError(f"count must be from 1 to {MOST_NEAREST}, not {count!r}")
        features = self._reader.features(X)
        clusters = np.full((features.shape[0], min(count, len(self.centers))), -1, np.int32)
        distances = np.full(clusters.shape, np.nan)
        for places, rows in self._valid(features):
            clusters[places], distances[places] = self._fitted.labeller.ranked(rows, count)
        return clusters, distances

    def _valid(self, features: Matrix) -> Iterator[tuple[Array, Array]]:
        """The places of the valid rows and those rows, prepared, a bounded number at a time."""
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
