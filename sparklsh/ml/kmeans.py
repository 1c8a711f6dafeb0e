"""k-means as a pyspark.ml estimator."""

from typing import Any

from pyspark import StorageLevel
from pyspark.sql import Column
from pyspark.sql import functions as sf

from sparklsh.arrays import Array
from sparklsh.assign.queries import Mode
from sparklsh.errors import InputError
from sparklsh.ml.clustering import ClusteringEstimator, ClusteringModel, Output, Summary
from sparklsh.ml.params import STORAGE_LEVELS, KMeansParams, documented


class KMeansSummary(Summary):
    @property
    def trainingCost(self) -> float:
        """The weighted sum of squared distances to the centres; under cosine, of 1 - cos."""
        return self._totals.objective


@documented
class LSHKMeansModel(ClusteringModel, KMeansParams):
    """Fitted centres. `transform` adds each row's cluster.

    >>> df = spark.createDataFrame([([x],) for x in (0.0, 1.0, 2.0, 9.0, 11.0)], ["features"])
    >>> model = LSHKMeans(k=2).fit(df)
    >>> model.clusterCenters()[1].tolist(), model.predict([8.0])
    ([10.0], 1)
    """

    def clusterCenters(self) -> list[Array]:
        return list(self._fitted.components.means.copy())

    @property
    def summary(self) -> KMeansSummary:
        return KMeansSummary(self)

    def _mode(self) -> Mode:
        return "nearest"

    def _outputs(self, found: Column) -> list[Output]:
        cost = found["score"]
        distance = cost if self._fitted.coordinates.cosine else sf.sqrt(cost)
        return [self._prediction(found), (self.getDistanceCol(), distance, {})]


@documented
class LSHKMeans(ClusteringEstimator, KMeansParams):
    """k-means in which each row meets a shortlist of centres. Without `k`, it infers k.

    >>> df = spark.createDataFrame([([x],) for x in (0.0, 1.0, 2.0, 9.0, 11.0)], ["features"])
    >>> LSHKMeans(k=2).fit(df).summary.clusterSizes
    [3, 2]
    """

    _model_class = LSHKMeansModel

    def _own_settings(self) -> dict[str, Any]:
        if self.getMaxRadius() is not None:
            if self.getK() is not None:
                raise InputError("set k or maxRadius, not both: the radius decides k")
            if self.getAssignment() == "sample" or self.getSampler() == "tables":
                raise InputError("maxRadius needs assignment 'nearest'")
            if self.getMaxSizeRatio() is not None or (self.getMiniBatches() or 1) > 1:
                raise InputError("maxRadius excludes maxSizeRatio and miniBatches")
        return {
            "cosine": self.getDistanceMeasure() == "cosine",
            "max_radius": self.getMaxRadius(),
            "mini_batches": self.getMiniBatches(),
            "max_size_ratio": self.getMaxSizeRatio(),
            "random_start": self.getInitMode() == "random",
        }

    def _storage_level(self) -> StorageLevel:
        return STORAGE_LEVELS[self.getIntermediateStorageLevel()]
