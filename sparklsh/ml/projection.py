"""Dimension reduction as a pyspark.ml estimator."""

import warnings
from typing import Self

from pyspark.ml import Model
from pyspark.sql import DataFrame, SparkSession

from sparklsh.errors import InputError
from sparklsh.ml.params import KeywordEstimator, with_params
from sparklsh.ml.persistence import Saveable
from sparklsh.options import PROJECTION
from sparklsh.saved import archive, schema
from sparklsh.saved.models import projection_from
from sparklsh.search.hashing.content import generator
from sparklsh.search.hashing.projection import (
    Projection,
    RandomMatrix,
    distortion,
    promised_eps,
    safe_dimension,
)
from sparklsh.spark import storage
from sparklsh.spark.data import require_batch
from sparklsh.spark.features import (
    Batch,
    FeatureSource,
    as_vector,
    quoted,
    require_absent,
)
from sparklsh.spark.jobs.moments import Rows
from sparklsh.spark.predict import SomeRows, with_rows
from sparklsh.spark.session import check_versions

DEFAULT_EPS = PROJECTION["eps"].default
_SAMPLED_ROWS = 300  # the distortion is measured on all pairs of these
_MAX_DRAWS = 8  # of a random matrix; each one keeps the distances more often than not
_MAX_DIMENSION = 16_384  # of the output, which is dense


@with_params(PROJECTION)
class RandomProjectionModel(Model, Saveable):
    """`distortion` is the largest relative change of a squared distance between sampled rows.

    >>> df = spark.createDataFrame([([1.0] * 50,), ([2.0] * 50,)], ["features"])
    >>> len(RandomProjection(dimension=8).fit(df).transform(df).first().projected)
    8
    """

    def __init__(self, projection: Projection, draws: int) -> None:
        super().__init__()
        self._projection = projection
        self.distortion = projection.distortion
        self.draws = draws

    def _transform(self, dataset: DataFrame) -> DataFrame:
        projection = self._projection
        name, output = self.getInputCol(), self.getOutputCol()
        skip = self.getHandleInvalid() == "skip"
        require_absent(dataset, [output])

        def project(batch: Batch) -> SomeRows:
            usable = batch.usable(name, projection.width, skip=skip)
            return usable, projection(batch.matrix(usable, projection.width))

        source = FeatureSource(dataset, name, skip=skip)
        found = with_rows(source, projection.width, project, projection.outputs, output)
        return found.withColumn(output, as_vector(quoted(output)))

    def _save_data(self, spark: SparkSession, path: str) -> None:
        projection = self._projection
        state = {
            "width": projection.width,
            "matrix": projection.matrix and schema.RANDOM_MATRIX.of(projection.matrix),
            "axes": projection.axes,
            "distortion": self.distortion,
            "draws": self.draws,
        }
        storage.write_bytes(spark, f"{path}/state", archive.dumps(state))

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        state = storage.SparkFolder(spark, path).state()
        return cls(projection_from(state), state["draws"])


@with_params(PROJECTION)
class RandomProjection(KeywordEstimator, Saveable):
    """Shortens vectors while keeping their distances. Sparse input is never densified.

    >>> df = spark.createDataFrame([([1.0] * 50,), ([2.0] * 50,)], ["features"])
    >>> RandomProjection(dimension=8).fit(df).getDimension()
    8
    """

    def _fit(self, dataset: DataFrame) -> RandomProjectionModel:
        require_batch(dataset)
        check_versions(dataset.sparkSession)
        if self.isSet("eps") and self.isSet("dimension"):
            raise InputError("set eps or dimension, not both")
        rows = Rows.of(
            FeatureSource(dataset, self.getInputCol(), skip=self.getHandleInvalid() == "skip")
        )
        outputs = self.getDimension() or safe_dimension(rows.count, self.getEps())
        if outputs > rows.width and self.isSet("dimension"):
            raise InputError(
                f"dimension is {outputs:,}, but column '{self.getInputCol()}' has only "
                f"{rows.width:,}"
            )
        if min(outputs, rows.width) > _MAX_DIMENSION:
            raise InputError(
                f"the output would have {outputs:,} dimensions, and the limit is "
                f"{_MAX_DIMENSION:,}; raise eps"
            )
        if outputs >= rows.width and not self.isSet("dimension"):
            warnings.warn(
                f"eps={self.getEps()} needs {outputs:,} dimensions and the rows have only "
                f"{rows.width:,}, so they pass through unchanged; raise eps or set dimension",
                stacklevel=2,
            )
            model = RandomProjectionModel(Projection(rows.width), 0)
        else:
            model = self._measured(rows, outputs)
        return self._hand_over(model).setDimension(model._projection.outputs)

    def _measured(self, rows: Rows, outputs: int) -> RandomProjectionModel:
        """Make the projection, and draw a random one again if it distorts a sample too much."""
        points = rows.sample(_SAMPLED_ROWS, self.getSeed())[0]
        if self.getMethod() == "pca":
            axes = rows.principal_axes(outputs, generator(self.getSeed(), "pca"))
            pca = Projection(rows.width, axes=axes, distortion=distortion(points, points @ axes))
            return RandomProjectionModel(pca, 1)
        tolerated = promised_eps(rows.count, outputs) if self.isSet("dimension") else self.getEps()
        tried = []
        for draw in range(_MAX_DRAWS):
            matrix = RandomMatrix(self.getMethod(), self.getSeed(), draw, outputs)
            tried.append((distortion(points, matrix(points)), draw, matrix))
            if tried[-1][0] <= tolerated:
                break
        else:
            warnings.warn(
                f"the best of {_MAX_DRAWS} draws distorts by {min(tried)[0]:.3f}, above "
                f"{tolerated:g}",
                stacklevel=2,
            )
        least, _, matrix = min(tried)
        return RandomProjectionModel(Projection(rows.width, matrix, distortion=least), len(tried))
