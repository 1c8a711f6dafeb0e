"""k-means as a pyspark.ml estimator."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sf

from sparklsh.arrays import Array
from sparklsh.assign.queries import Mode
from sparklsh.ml.clustering import ClusteringModel, OutputColumn, Summary
from sparklsh.ml.estimator import ClusteringEstimator
from sparklsh.ml.params import with_params
from sparklsh.options import KMEANS
from sparklsh.spark.features import FeatureSource
from sparklsh.spark.predict import with_nearest


class KMeansSummary(Summary):
    @property
    def trainingCost(self) -> float:
        """Return the weighted sum of squared distances to the centres, or of 1 - cos."""
        return self._model._totals.objective


@with_params(KMEANS)
class LSHKMeansModel(ClusteringModel):
    """A k-means model holds the fitted centres. `transform` adds each row's cluster.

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

    def _found_for_outputs(self, source: FeatureSource, name: str) -> DataFrame:
        if not self.getNearestCol():
            return super()._found_for_outputs(source, name)
        return with_nearest(source, self._assigner(), self.getNumNearest(), name)

    def _outputs(self, found: Column) -> list[OutputColumn]:
        if not self.getNearestCol():
            cost = found["score"]
            distance = cost if self._fitted.space.cosine else sf.sqrt(cost)
            return [self._prediction(found["label"]), OutputColumn(self.getDistanceCol(), distance)]
        clusters, distances = found["clusters"], found["distances"]
        pairs = sf.arrays_zip(clusters, distances)
        return [
            self._prediction(clusters[0]),
            OutputColumn(self.getDistanceCol(), distances[0]),
            OutputColumn(
                self.getNearestCol(), pairs.cast("array<struct<cluster: int, distance: double>>")
            ),
        ]


@with_params(KMEANS)
class LSHKMeans(ClusteringEstimator):
    """Fits k-means, comparing each row with a shortlist of centres. Without `k`, it infers k.

    >>> df = spark.createDataFrame([([x],) for x in (0.0, 1.0, 2.0, 9.0, 11.0)], ["features"])
    >>> LSHKMeans(k=2).fit(df).summary.clusterSizes
    [3, 2]
    """

    _model_class = LSHKMeansModel
