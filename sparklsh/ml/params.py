"""The Params of the two clustering estimators, and the checks on their values."""

import inspect
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
from pyspark import StorageLevel
from pyspark.ml import Estimator
from pyspark.ml.clustering import GaussianMixtureModel, KMeansModel
from pyspark.ml.param import Param, Params, TypeConverters

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.fit.fitted import MOST_NEAREST

T = TypeVar("T")
Converter = Callable[[Any], Any]
_HINT = "a hint of MLlib's, which has no effect here"
_PARAM_MAPS = ("_paramMap", "_defaultParamMap")
MLLIB_MODELS = (KMeansModel, GaussianMixtureModel)
# By the names that MLlib takes, which are Scala's: disk, memory, off-heap, deserialised, copies.
STORAGE_LEVELS = {"OFF_HEAP": StorageLevel(True, True, True, False)} | {
    name + copies: StorageLevel(
        "DISK" in name, "MEM" in name, False, deserialised, int(copies[1:] or 1)
    )
    for name, deserialised in (
        ("DISK_ONLY", False),
        ("MEMORY_ONLY", True),
        ("MEMORY_ONLY_SER", False),
        ("MEMORY_AND_DISK", True),
        ("MEMORY_AND_DISK_SER", False),
    )
    for copies in ("", "_2", "_3")[: 3 if name == "DISK_ONLY" else 2]
}


class CheckedParams(Params):
    """Params that read as None when unset, and are cleared by setting None."""

    def _value(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    def _assign(self, **values: Any) -> Any:
        for name, value in values.items():
            if not self.hasParam(name):
                known = ", ".join(param.name for param in self.params)
                raise TypeError(f"{type(self).__name__} has no param '{name}'; it has: {known}")
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """For pickle, with Params by name: a Param holds its check, which is a closure."""
        state = {name: value for name, value in vars(self).items() if not isinstance(value, Param)}
        for name in _PARAM_MAPS:
            state[name] = {param.name: value for param, value in state[name].items()}
        return state | {"_params": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._copy_params()
        for name in _PARAM_MAPS:
            setattr(self, name, {self.getParam(key): value for key, value in state[name].items()})


class KeywordEstimator(Estimator, CheckedParams):
    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._assign(**params)

    def setParams(self, **params: Any) -> Self:
        return self._assign(**params)

    def _hand_over(self, model: Any) -> Any:
        """As in MLlib, a model shares its estimator's uid and Params."""
        return self._copyValues(model._resetUid(self.uid))


def declare(
    name: str, doc: str, convert: Converter, rule: str = "", holds: Converter = lambda _: True
) -> tuple[Param, Callable, Callable]:
    """A Param that checks its values, with its getter and setter."""

    def checked(value: Any) -> Any:
        value = convert(value)
        if not holds(value):
            raise InputError(f"{name} must be {rule}, not {value!r}")
        return value

    def getter(self: CheckedParams) -> Any:
        return self._value(name)

    def setter(self: CheckedParams, value: Any) -> Any:
        return self._assign(**{name: value})

    getter.__doc__ = setter.__doc__ = doc
    return Param(Params._dummy(), name, doc, checked), getter, setter


def documented(kind: type[T]) -> type[T]:
    """Ends a public class's docstring with its Params, so that each is described in one place."""
    found = (getattr(kind, name) for name in dir(kind))
    lines = [f"{param.name}: {param.doc}" for param in found if isinstance(param, Param)]
    kind.__doc__ = "\n".join([inspect.cleandoc(kind.__doc__ or ""), "", "Params", "------", *lines])
    return kind


def column(name: str, doc: str) -> tuple[Param, Callable, Callable]:
    return declare(name, doc, TypeConverters.toString)


def choice(name: str, doc: str, *options: str) -> tuple[Param, Callable, Callable]:
    rule = "one of " + ", ".join(options)
    return declare(
        name, f"{doc}: {rule}", TypeConverters.toString, rule, lambda value: value in options
    )


def whole(name: str, doc: str, least: int) -> tuple[Param, Callable, Callable]:
    return declare(
        name, doc, TypeConverters.toInt, f"{least} or more", lambda value: value >= least
    )


def positive(name: str, doc: str) -> tuple[Param, Callable, Callable]:
    return declare(
        name, doc, TypeConverters.toFloat, "above 0 and finite", lambda value: 0 < value < math.inf
    )


def _to_centres(value: Any) -> Array:
    try:
        centres = np.array(
            [row.toArray() if hasattr(row, "toArray") else row for row in value], np.float64
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"initialCenters must be k rows of d numbers each ({error})") from None
    if centres.ndim != 2 or not centres.size or not np.isfinite(centres).all():
        raise InputError("initialCenters must be k rows of d finite numbers each")
    return centres


class Seeded(CheckedParams):
    seed, getSeed, setSeed = declare("seed", "the source of all randomness", TypeConverters.toInt)

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(seed=0)


class Validating(CheckedParams):
    handleInvalid, getHandleInvalid, setHandleInvalid = choice(
        "handleInvalid", "what invalid rows cause", "error", "skip"
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(handleInvalid="error")


class Approximate(CheckedParams):
    targetRecall, getTargetRecall, setTargetRecall = declare(
        "targetRecall",
        "the share of exact answers that an approximate sampler must find",
        TypeConverters.toFloat,
        "above 0 and at most 1",
        lambda value: 0 < value <= 1,
    )
    showProgress, getShowProgress, setShowProgress = declare(
        "showProgress", "whether to draw a progress bar", TypeConverters.toBoolean
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(targetRecall=0.99, showProgress=False)


class ClusteringParams(Seeded, Validating, Approximate):
    featuresCol, getFeaturesCol, setFeaturesCol = column(
        "featuresCol", "Vectors, or arrays of numbers"
    )
    predictionCol, getPredictionCol, setPredictionCol = column(
        "predictionCol", "the output cluster number"
    )
    weightCol, getWeightCol, setWeightCol = column(
        "weightCol", "row weights; unset, every row weighs 1"
    )
    k, getK, setK = whole("k", "the number of clusters; unset, it is inferred", 1)
    maxK, getMaxK, setMaxK = whole("maxK", "the most clusters that inference may find", 1)
    alpha, getAlpha, setAlpha = positive(
        "alpha", "the concentration; 4 asks for about twice the clusters, and 0.25 for half"
    )
    maxIter, getMaxIter, setMaxIter = whole("maxIter", "the most iterations over the data", 0)
    tol, getTol, setTol = declare(
        "tol",
        "the convergence tolerance; 0 runs all iterations",
        TypeConverters.toFloat,
        "0 or more",
        lambda value: value >= 0,
    )
    initialCenters, getInitialCenters, setInitialCenters = declare(
        "initialCenters", "k x d starting centres", _to_centres
    )
    initialModel, getInitialModel, setInitialModel = declare(
        "initialModel",
        "a fitted model to start from, keeping its cluster numbers and any settings left unset",
        TypeConverters.identity,
        "a fitted k-means or mixture model, of sparklsh or MLlib",
        lambda value: hasattr(value, "_fitted") or isinstance(value, MLLIB_MODELS),
    )
    checkpointDir, getCheckpointDir, setCheckpointDir = declare(
        "checkpointDir", "where a fit saves its progress and resumes from", str
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(
            featuresCol="features",
            predictionCol="prediction",
            maxK=10_000,
            alpha=1.0,
            sampler="auto",
        )


class KMeansParams(ClusteringParams):
    sampler, getSampler, setSampler = choice(
        "sampler", "how rows meet centres", "auto", "exact", "signs", "buckets", "tables"
    )
    assignment, getAssignment, setAssignment = choice(
        "assignment", "how a row picks its centre while fitting", "nearest", "sample"
    )
    distanceMeasure, getDistanceMeasure, setDistanceMeasure = choice(
        "distanceMeasure", "the distance", "euclidean", "cosine"
    )
    distanceCol, getDistanceCol, setDistanceCol = column(
        "distanceCol", "the output distance to the centre; unset, none"
    )
    nearestCol, getNearestCol, setNearestCol = column(
        "nearestCol", "the output array of a row's nearest clusters and distances; unset, none"
    )
    numNearest, getNumNearest, setNumNearest = declare(
        "numNearest",
        "how many clusters nearestCol lists",
        TypeConverters.toInt,
        f"from 1 to {MOST_NEAREST}",
        lambda value: 1 <= value <= MOST_NEAREST,
    )
    maxRadius, getMaxRadius, setMaxRadius = positive(
        "maxRadius", "DP-means: rows farther than this from every centre open a cluster"
    )
    miniBatches, getMiniBatches, setMiniBatches = whole(
        "miniBatches", "updates in a pass over the data; 1 is plain Lloyd; unset, it is chosen", 1
    )
    maxSizeRatio, getMaxSizeRatio, setMaxSizeRatio = declare(
        "maxSizeRatio",
        "no cluster holds more than this many times the mean size; unset, no bound",
        TypeConverters.toFloat,
        "1 or more, and finite",
        lambda value: 1 <= value < math.inf,
    )
    initMode, getInitMode, setInitMode = choice(
        "initMode", "the start: seeds spread by distance, or random rows", "k-means||", "random"
    )
    intermediateStorageLevel, getIntermediateStorageLevel, setIntermediateStorageLevel = choice(
        "intermediateStorageLevel", "how the packed rows are cached", *STORAGE_LEVELS
    )
    initSteps, getInitSteps, setInitSteps = whole("initSteps", _HINT, 1)
    solver, getSolver, setSolver = choice("solver", _HINT, "auto", "row", "block")
    maxBlockSizeInMB, getMaxBlockSizeInMB, setMaxBlockSizeInMB = declare(
        "maxBlockSizeInMB", _HINT, TypeConverters.toFloat, "0 or more", lambda value: value >= 0
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(
            assignment="nearest",
            distanceMeasure="euclidean",
            numNearest=8,
            maxIter=20,
            tol=1e-4,
            initMode="k-means||",
            intermediateStorageLevel="MEMORY_AND_DISK",
            initSteps=2,
            solver="auto",
            maxBlockSizeInMB=0.0,
        )


class MixtureParams(ClusteringParams):
    sampler, getSampler, setSampler = choice(
        "sampler",
        "how rows meet components",
        "auto",
        "exact",
        "signs",
        "buckets",
        "bounds",
        "collisions",
    )
    assignment, getAssignment, setAssignment = choice(
        "assignment", "how a row is shared out while fitting", "sample", "soft"
    )
    covarianceType, getCovarianceType, setCovarianceType = choice(
        "covarianceType", "each component's covariance", "full", "lowrank", "diag", "spherical"
    )
    rank, getRank, setRank = whole("rank", "the directions that a lowrank covariance has", 0)
    probabilityCol, getProbabilityCol, setProbabilityCol = column(
        "probabilityCol", "the output posterior; empty, none"
    )
    logDensityCol, getLogDensityCol, setLogDensityCol = column(
        "logDensityCol", "the output log density; unset, none"
    )
    joinModes, getJoinModes, setJoinModes = declare(
        "joinModes",
        "whether inference joins components that form one mode",
        TypeConverters.toBoolean,
    )
    aggregationDepth, getAggregationDepth, setAggregationDepth = whole("aggregationDepth", _HINT, 2)

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(
            assignment="sample",
            covarianceType="full",
            rank=16,
            probabilityCol="probability",
            joinModes=True,
            maxIter=100,
            tol=0.01,
            aggregationDepth=2,
        )
