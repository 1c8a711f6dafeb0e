"""Clustering for Apache Spark at large or unknown k. The names in `__all__` are the public API."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Imported on first use, so that executors and the NumPy layers never load pyspark.ml for nothing.
_HOMES = {
    "LSHKMeans": "kmeans",
    "LSHKMeansModel": "kmeans",
    "LSHGaussianMixture": "mixture",
    "LSHGaussianMixtureModel": "mixture",
    "LSHCoClustering": "coclustering",
    "LSHCoClusteringModel": "coclustering",
    "LSHDeduplicator": "deduplication",
    "RandomProjection": "projection",
    "RandomProjectionModel": "projection",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(
            f"module 'sparklsh' has no attribute '{name}'; it has: {', '.join(_HOMES)}"
        )
    return getattr(import_module(f"sparklsh.ml.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
