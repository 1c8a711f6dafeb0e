"""The Gaussian mixture as a pyspark.ml estimator."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml.linalg import DenseMatrix, DenseVector, MatrixUDT, SparseVector, Vector, VectorUDT
from pyspark.ml.stat import MultivariateGaussian
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sf
from pyspark.sql.types import StructType
from scipy.special import ndtri

from sparklsh.arrays import Array, order_by, runs
from sparklsh.assign.queries import Mode
from sparklsh.errors import InputError, human_bytes
from sparklsh.machine import largest_model_bytes
from sparklsh.ml.clustering import ClusteringModel, OutputColumn, Summary
from sparklsh.ml.estimator import ClusteringEstimator
from sparklsh.ml.params import with_params
from sparklsh.model.families import Components, LowRank
from sparklsh.options import MIXTURE
from sparklsh.search.hashing.content import rehash, salt, uniforms
from sparklsh.search.hashing.projection import Projection
from sparklsh.spark.broadcast import Broadcast
from sparklsh.spark.features import as_vector, list_array, quoted
from sparklsh.spark.predict import DENSE_PROBABILITIES_UP_TO


class MixtureSummary(Summary):
    @property
    def probabilityCol(self) -> str:
        return self._model.getProbabilityCol()

    @property
    def probability(self) -> DataFrame:
        if not self.probabilityCol:
            raise InputError("probabilityCol is empty, so there are no probabilities")
        return self.predictions.select(quoted(self.probabilityCol))

    @property
    def logLikelihood(self) -> float:
        return self._totals.objective

    @property
    def bic(self) -> float:
        """Return the Bayesian information criterion; lower is better."""
        parameters = self._model._fitted.components.free_parameters
        return parameters * math.log(self._totals.weight) - 2 * self.logLikelihood


@with_params(MIXTURE)
class LSHGaussianMixtureModel(ClusteringModel):
    """Holds a fitted mixture. `transform` adds each row's posterior, cluster and log density.

    >>> df = spark.createDataFrame([([x],) for x in (0.0, 1.0, 2.0, 9.0, 11.0)], ["features"])
    >>> model = LSHGaussianMixture(k=2).fit(df)
    >>> model.predictProbability([1.5]).toArray().round(3).tolist()
    [1.0, 0.0]
    """

    @property
    def weights(self) -> list[float]:
        return self._fitted.components.weights.tolist()

    @property
    def means(self) -> Array:
        return self._fitted.components.means.copy()

    @property
    def covariances(self) -> Array:
        """Return an array of (k, d) for `diag`, (k,) for `spherical`, and otherwise (k, d, d)."""
        components = self._fitted.components
        if isinstance(components, LowRank):
            return self._matrices()
        return components.covariances.copy()

    def _matrices(self) -> Array:
        components = self._fitted.components
        if (size := 8 * components.k * components.dimension**2) > largest_model_bytes():
            raise InputError(
                f"as dense matrices the covariances need {human_bytes(size)}, and the limit on "
                f"this driver is {human_bytes(largest_model_bytes())}"
            )
        return components.covariance_matrices()

    @property
    def gaussians(self) -> list[MultivariateGaussian]:
        matrices, width = self._matrices(), self._fitted.components.dimension
        return [
            MultivariateGaussian(DenseVector(mean), DenseMatrix(width, width, matrix.flatten()))
            for mean, matrix in zip(self.means, matrices, strict=True)
        ]

    @property
    def gaussiansDF(self) -> DataFrame:
        schema = StructType().add("mean", VectorUDT()).add("cov", MatrixUDT())
        return SparkSession.active().createDataFrame(
            [(g.mean, g.cov) for g in self.gaussians], schema
        )

    @property
    def summary(self) -> MixtureSummary:
        return MixtureSummary(self)

    def predictProbability(self, value: Any) -> Vector:
        k = self._fitted.components.k
        posterior = self._assign_one(value, "soft").as_responsibilities()
        vector = SparseVector(
            k, dict(zip(posterior.members.tolist(), posterior.values, strict=True))
        )
        return DenseVector(vector.toArray()) if k <= DENSE_PROBABILITIES_UP_TO else vector

    def sample(self, n: int, seed: int | None = None) -> DataFrame:
        """Draw n rows, with the features column and the `component` that gave each."""
        if n < 0:
            raise InputError(f"n must be 0 or more, not {n}")
        preparation = self._preparation
        if preparation and preparation.step(Projection):
            raise InputError("this model projects its rows, which cannot be undone for a draw")
        components = Broadcast(SparkSession.active(), self._fitted.components)
        stream = salt(self.getSeed() if seed is None else seed, "model")

        def draw(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                ids = rehash(batch.column(0).to_numpy().astype(np.uint64), stream)
                rows, labels = _draw(components(), ids)
                rows = preparation.unscaled(rows) if preparation else rows
                yield pa.RecordBatch.from_pydict(
                    {"row": list_array(rows), "component": labels.astype(np.int32)}
                )

        drawn = SparkSession.active().range(n).mapInArrow(draw, "row array<double>, component int")
        return drawn.select(as_vector(quoted("row")).alias(self.getFeaturesCol()), "component")

    def _mode(self) -> Mode:
        return "soft" if self.getProbabilityCol() else "best"

    def _outputs(self, found: Column) -> list[OutputColumn]:
        k = self._fitted.components.k
        layout = () if k <= DENSE_PROBABILITIES_UP_TO else (sf.lit(k), found["members"])
        return [
            OutputColumn(
                self.getProbabilityCol(), as_vector(found["shares"], *layout), {"num_attrs": k}
            ),
            self._prediction(found["label"]),
            OutputColumn(self.getLogDensityCol(), found["score"]),
        ]


def _draw(components: Components, ids: Array) -> tuple[Array, Array]:
    """Return an (n, d) row and its component for each of n hashes, which alone decide them."""
    labels = np.searchsorted(np.cumsum(components.weights)[:-1], uniforms(ids, 0))
    offsets = np.arange(1, 1 + components.dimension, dtype=np.uint64)
    rows = ndtri(uniforms(ids[:, None] + offsets, 0))  # z ~ N(0, I)
    order = order_by(labels)
    for component, run in runs(labels[order]):
        own = order[run]
        rows[own] = components.means[component] + components.unwhiten(rows[own], component)
    return rows, labels


@with_params(MIXTURE)
class LSHGaussianMixture(ClusteringEstimator):
    """Fits a Gaussian mixture by EM, scoring a few components a row. Without `k`, it infers k.

    >>> df = spark.createDataFrame([([x],) for x in (0.0, 1.0, 2.0, 9.0, 11.0)], ["features"])
    >>> LSHGaussianMixture(k=2, covarianceType="diag").fit(df).summary.clusterSizes
    [3, 2]
    """

    _model_class = LSHGaussianMixtureModel
