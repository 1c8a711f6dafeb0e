"""Every option of every pyspark.ml stage, declared once.

Params with their getters and setters, flags, job keys, a fit's `Settings` and what a warm start
inherits all follow from these tables. They need no library, so that `--help` answers at once.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, NamedTuple

MOST_NEAREST = 1024  # clusters or neighbours of one row, which the search keeps in order one by one
MOST_COCLUSTERS = 512  # a side; the table of blocks, which every task holds, grows as its square


class Check(NamedTuple):
    rule: str  # completes the sentence "NAME must be ..."
    holds: Callable[[Any], bool]


@dataclass(frozen=True)
class Option:
    name: str  # of the Param
    kind: Literal["int", "float", "bool", "str", "names", "path", "centres", "model"]
    help: str
    _: KW_ONLY
    default: Any = None  # None leaves the Param unset
    check: Check | None = None
    choices: tuple[str, ...] = ()
    flag: str | None = None  # without its dashes, it is also the key in a job file
    setting: str | None = None  # the field of `Settings` that takes the value
    true_if: str | None = None  # for a boolean setting, the choice that makes it true
    # A warm start inherits the options that shape the "model", and any "input" column that the
    # table has. It inherits no "output" column, and nothing that concerns only one "run".
    role: Literal["model", "input", "output", "run"] = "model"
    overruled_by: tuple[str, ...] = ()  # it is not inherited if the user sets one of these


Table = dict[str, Option]


def _table(*options: Option) -> Table:
    return {option.name: option for option in options}


def _at_least(least: int) -> Check:
    return Check(f"{least} or more", lambda value: value >= least)


def _up_to(most: int) -> Check:
    return Check(f"from 1 to {most}", lambda value: 1 <= value <= most)


_POSITIVE = Check("above 0 and finite", lambda value: 0 < value < math.inf)
_SHARE = Check("above 0 and at most 1", lambda value: 0 < value <= 1)
_VECTORS = "Vectors, or arrays of numbers"
_NO_EFFECT = "a hint of MLlib's, which has no effect here"
_STORAGE_LEVELS = (
    "OFF_HEAP",
    *("DISK_ONLY", "DISK_ONLY_2", "DISK_ONLY_3"),
    *("MEMORY_ONLY", "MEMORY_ONLY_2", "MEMORY_ONLY_SER", "MEMORY_ONLY_SER_2"),
    *("MEMORY_AND_DISK", "MEMORY_AND_DISK_2", "MEMORY_AND_DISK_SER", "MEMORY_AND_DISK_SER_2"),
)

# fmt: off
_EVERY_STAGE = _table(
    Option("seed", "int", "the source of all randomness",
           default=0, flag="--seed", setting="seed"),
    Option("handleInvalid", "str", "what invalid rows cause",
           default="error", choices=("error", "skip")),
)

_SEARCHING = _EVERY_STAGE | _table(
    Option("featuresCol", "str", _VECTORS, default="features", role="input"),
    Option("targetRecall", "float", "the share of exact answers that a search must find",
           default=0.99, check=_SHARE, flag="--target-recall", setting="target_recall"),
    Option("showProgress", "bool", "whether to draw a progress bar", default=False, role="run"),
)


def _clustering(max_iter: int, tol: float, samplers: tuple[str, ...]) -> Table:
    """Return the options that k-means and the mixture share."""
    return _SEARCHING | _table(
        Option("predictionCol", "str", "the output column for each row's cluster",
               default="prediction", role="output"),
        Option("weightCol", "str", "the column of row weights; unset, every row weighs 1",
               flag="--weight", role="input"),
        Option("k", "int", "the number of clusters; unset, it is inferred",
               check=_at_least(1), flag="--k", setting="k",
               overruled_by=("alpha", "maxK", "maxRadius", "joinModes")),
        Option("maxK", "int", "the most clusters that inference may find",
               default=10_000, check=_at_least(1), flag="--max-k", setting="max_k"),
        Option("alpha", "float", "4 asks inference for about twice the clusters, and 0.25 for half",
               default=1.0, check=_POSITIVE, flag="--alpha", setting="alpha"),
        Option("maxIter", "int", "the most passes over the data",
               default=max_iter, check=_at_least(0), flag="--max-iter", setting="max_iter"),
        Option("tol", "float", "the convergence tolerance; 0 runs all iterations",
               default=tol, check=_at_least(0), flag="--tol", setting="tol"),
        Option("sampler", "str", "how a row finds its candidate clusters",
               default="auto", choices=("auto", "exact", "signs", "buckets", *samplers),
               flag="--sampler", setting="sampler", overruled_by=("assignment", "covarianceType")),
        Option("initialCenters", "centres", "k x d starting centres"),
        Option("initialModel", "model",
               "a fitted model to start from, whose cluster numbers and Params are kept"),
        Option("checkpointDir", "path", "where a fit saves its progress and resumes from",
               role="run"),
    )


def _assignment(default: str, other: str) -> Option:
    return Option("assignment", "str", "how a row is given to clusters while fitting",
                  default=default, choices=(default, other), flag="--assignment",
                  setting="sampled", true_if="sample", overruled_by=("sampler", "maxRadius"))


KMEANS = _clustering(max_iter=20, tol=1e-4, samplers=("tables",)) | _table(
    _assignment("nearest", "sample"),
    Option("distanceMeasure", "str", "the distance",
           default="euclidean", choices=("euclidean", "cosine"), flag="--distance",
           setting="cosine", true_if="cosine"),
    Option("maxRadius", "float",
           "a row farther than this from every centre opens a cluster (DP-means)",
           check=_POSITIVE, flag="--max-radius", setting="max_radius",
           overruled_by=("k", "alpha", "maxSizeRatio", "miniBatches", "assignment")),
    Option("miniBatches", "int", "the updates in a pass; 1 is plain Lloyd; unset, it is chosen",
           check=_at_least(1), flag="--mini-batches", setting="mini_batches",
           overruled_by=("maxRadius",)),
    Option("maxSizeRatio", "float",
           "no cluster holds more than this many times the mean size; unset, there is no bound",
           check=Check("1 or more, and finite", lambda value: 1 <= value < math.inf),
           flag="--max-size-ratio", setting="max_size_ratio", overruled_by=("maxRadius",)),
    Option("initMode", "str", "whether to start from seeds that lie apart, or from random rows",
           default="k-means||", choices=("k-means||", "random"), flag="--init-mode",
           setting="random_start", true_if="random"),
    Option("distanceCol", "str", "the output distance to the centre; unset, none", role="output"),
    Option("nearestCol", "str",
           "the output column of each row's nearest clusters and distances; unset, none",
           flag="--nearest-col", role="output"),
    Option("numNearest", "int", "how many clusters the column of nearest ones lists",
           default=8, check=_up_to(MOST_NEAREST), flag="--num-nearest"),
    Option("intermediateStorageLevel", "str", "how the packed rows are cached",
           default="MEMORY_AND_DISK", choices=_STORAGE_LEVELS, flag="--intermediate-storage-level"),
    Option("initSteps", "int", _NO_EFFECT, default=2, check=_at_least(1)),
    Option("solver", "str", _NO_EFFECT, default="auto", choices=("auto", "row", "block")),
    Option("maxBlockSizeInMB", "float", _NO_EFFECT, default=0.0, check=_at_least(0)),
)

MIXTURE = _clustering(max_iter=100, tol=0.01, samplers=("bounds", "collisions")) | _table(
    _assignment("sample", "soft"),
    Option("covarianceType", "str", "the form of each component's covariance",
           default="full", choices=("full", "lowrank", "diag", "spherical"),
           flag="--covariance-type", setting="family_name"),
    Option("rank", "int", "the number of directions that a lowrank covariance has",
           default=16, check=_at_least(0), flag="--rank", setting="rank"),
    Option("joinModes", "bool",
           "whether inference joins components that form one mode; not for a density estimate",
           default=True, flag="--join-modes", setting="join_modes"),
    Option("probabilityCol", "str", "the output posterior; empty, none",
           default="probability", role="output"),
    Option("logDensityCol", "str", "the output log density; unset, none", role="output"),
    Option("aggregationDepth", "int", _NO_EFFECT, default=2, check=_at_least(2)),
)

PROJECTION = _EVERY_STAGE | _table(
    Option("inputCol", "str", _VECTORS, default="features"),
    Option("outputCol", "str", "the projected Vectors", default="projected"),
    Option("eps", "float", "the tolerated relative change of squared distances",
           default=0.3,  # clusters that lie apart stay apart
           check=Check("between 0 and 1", lambda value: 0 < value < 1)),
    Option("dimension", "int", "the output length; unset, it follows from eps", check=_at_least(1)),
    Option("method", "str", "the kind of projection",
           default="gaussian", choices=("gaussian", "achlioptas", "pca")),
)

TABLE_ENCODER = _table(
    Option("inputCols", "names", "the columns of numbers, categories and dates"),
    Option("outputCol", "str", "the output Vectors", default="features"),
    Option("standardize", "bool", "scale each number and date to mean 0 and variance 1",
           default=False, flag="--standardize"),
    Option("logSkewed", "bool", "take logs of skewed amounts", default=True, flag="--log-skewed"),
    replace(_EVERY_STAGE["handleInvalid"], choices=("error", "skip", "impute")),
)

DEDUPLICATION = _SEARCHING | _table(
    Option("idCol", "str", "an id for each row, of any ordered type", default="id"),
    Option("minSimilarity", "float", "the least cosine of two duplicates",
           default=0.9, check=_SHARE, flag="--min-similarity"),
    Option("priorityCol", "str",
           "of two duplicates, the one with more in this column is kept; unset, the smaller id",
           flag="--priority"),
    Option("similarityCol", "str", "the output column of cosines with duplicateOf; unset, none",
           flag="--similarity"),
    Option("groupCol", "str",
           "the output column for the id of the kept row that a row's chain ends at; unset, none",
           flag="--group"),
    Option("chains", "bool",
           "whether duplicateOf may be a row that is itself marked, and not only a kept row",
           default=False, flag="--chains"),
    Option("checkThreshold", "bool",
           "whether to refuse a least cosine that unrelated rows would reach by chance",
           default=True, flag="--check-threshold"),
)

NEIGHBORS = _SEARCHING | _table(
    replace(_SEARCHING["targetRecall"], default=0.95),
    Option("k", "int", "how many neighbours each query gets",
           default=10, check=_up_to(MOST_NEAREST), flag="--k"),
    Option("idCol", "str", "an id for each reference row, of any ordered type", default="id"),
    Option("neighborsCol", "str", "the output column of each query's nearest ids and distances",
           default="neighbors", flag="--neighbors-col"),
    Option("distanceMeasure", "str", "the distance",
           default="cosine", choices=("cosine", "euclidean"), flag="--distance"),
    Option("maxDistance", "float", "no farther row is listed; unset, there is no limit",
           check=_at_least(0), flag="--max-distance"),
    Option("excludeSelf", "bool", "whether the row that has a query's own id is left out",
           default=False),
)

COCLUSTERING_MODEL = _EVERY_STAGE | _table(
    Option("rowCol", "str", "each edge's row id, of any type", default="row"),
    Option("colCol", "str", "each edge's column id, of any type", default="col"),
    Option("maxIter", "int", "the most rounds of merging and reassigning",
           default=100, check=_at_least(0), flag="--max-iter"),
)

# The model has tables of these two names, so only the estimator has the Params.
COCLUSTERING = COCLUSTERING_MODEL | _table(
    Option("rowClusters", "int", "the number of row clusters; unset, it is inferred",
           check=_up_to(MOST_COCLUSTERS), flag="--row-clusters"),
    Option("colClusters", "int", "the number of column clusters; unset, it is inferred",
           check=_up_to(MOST_COCLUSTERS), flag="--col-clusters"),
)
# fmt: on
