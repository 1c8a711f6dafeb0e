"""Clustering for Apache Spark at large or unknown k. The names in `__all__` are the public API."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Imported on first use, so that executors and the NumPy layers never load pyspark.ml for nothing.
_HOMES = {
    "LSHKMeans": "ml.kmeans",
    "LSHKMeansModel": "ml.kmeans",
    "LSHGaussianMixture": "ml.mixture",
    "LSHGaussianMixtureModel": "ml.mixture",
    "LSHCoClustering": "ml.coclustering",
    "LSHCoClusteringModel": "ml.coclustering",
    "LSHDeduplicator": "ml.deduplication",
    "LSHNeighbors": "ml.neighbors",
    "LSHNeighborsModel": "ml.neighbors",
    "RandomProjection": "ml.projection",
    "RandomProjectionModel": "ml.projection",
    "TableEncoder": "ml.table_encoder",
    "TableEncoderModel": "ml.table_encoder",
    "load": "saved.load",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(
            f"module 'sparklsh' has no attribute '{name}'; it has: {', '.join(_HOMES)}"
        )
    return getattr(import_module(f"sparklsh.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
