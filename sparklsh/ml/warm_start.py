"""What an estimator takes from the model that it starts from."""

from typing import Any

import numpy as np
from pyspark.ml.clustering import GaussianMixtureModel, KMeansModel

from sparklsh.errors import InputError
from sparklsh.fit.kmeans.start import Initial
from sparklsh.ml.params import ClusteringParams
from sparklsh.model.families import Full

_INPUTS = ("featuresCol", "weightCol")
_OF_ONE_RUN = ("checkpointDir", "showProgress")
# A Param is not taken from the model if the estimator sets one of these, which it would overrule.
_GIVES_WAY_TO = {
    "k": ("alpha", "maxK", "maxRadius", "joinModes"),
    "maxRadius": ("k", "alpha", "maxSizeRatio", "miniBatches", "assignment"),
    "maxSizeRatio": ("maxRadius",),
    "miniBatches": ("maxRadius",),
    "assignment": ("sampler", "maxRadius"),
    "sampler": ("assignment", "covarianceType"),
}


def initial_of(estimator: ClusteringParams) -> Initial:
    model, centres = estimator.getInitialModel(), estimator.getInitialCenters()
    if model is not None and centres is not None:
        raise InputError("set initialModel or initialCenters, not both")
    if isinstance(model, KMeansModel):
        return np.array(model.clusterCenters())
    if isinstance(model, GaussianMixtureModel):
        pairs = ((each.mean.toArray(), each.cov.toArray()) for each in model.gaussians)
        means, covariances = zip(*pairs, strict=True)
        return Full(np.array(model.weights), np.array(means), np.array(covariances))
    return centres if model is None else model._fitted.components


def inherited(estimator: ClusteringParams, kind: type, columns: list[str]) -> dict[str, Any]:
    """The Params that the estimator leaves unset, and that its start of this kind had set."""
    model, values = estimator.getInitialModel(), {}
    if isinstance(model, KMeansModel) and estimator.hasParam("distanceMeasure"):
        values = {"distanceMeasure": model.getDistanceMeasure()}
    elif isinstance(model, kind):
        values = {param.name: value for param, value in model._paramMap.items()}  # type: ignore[attr-defined]
    if "k" in values:  # which fewer distinct rows may have lowered
        values["k"] = model._fitted.components.k

    def is_taken(name: str) -> bool:
        if any(map(own.__contains__, (name, *_GIVES_WAY_TO.get(name, ())))):
            return False
        if name.endswith("Col"):
            return name in _INPUTS and values[name] in columns
        return name not in _OF_ONE_RUN

    own = {param.name for param in estimator._paramMap}
    return {name: value for name, value in values.items() if is_taken(name)}
