"""The saved format, version 5: this lists every kind of record, and its fields.

This module is the format. Code elsewhere may move or be renamed: point the entry at the new class,
or write a field as `saved=attribute`. A format may gain records, and fields that have defaults:
a release refuses those that it does not know. Any other change raises VERSION, with a migration.
"""

from dataclasses import dataclass
from typing import Any

from sparklsh.assign.assigner import Assigner, Precision
from sparklsh.assign.auto import AutoPlanner
from sparklsh.assign.buckets.planner import BoundsPlanner, BucketPlanner
from sparklsh.assign.buckets.sampler import BucketIndex, Shortlists
from sparklsh.assign.buckets.screen import Screen
from sparklsh.assign.buckets.shortlists import Shortlister
from sparklsh.assign.planner import ExactPlanner, Planner
from sparklsh.assign.recall import RecallControl
from sparklsh.assign.signs.planner import SignPlanner
from sparklsh.assign.signs.sampler import TunedSignIndex
from sparklsh.assign.thesis import CollisionPlanner, TablePlanner
from sparklsh.errors import InputError
from sparklsh.fit.choose_k.dirichlet import DirichletProcess
from sparklsh.fit.choose_k.refining import Refining
from sparklsh.fit.fitted import Changes, Totals
from sparklsh.fit.kmeans.averages import Averages
from sparklsh.fit.kmeans.bounds import BoundedAssigner
from sparklsh.fit.kmeans.last_pass import LastPass
from sparklsh.fit.kmeans.loop import KMeansState
from sparklsh.fit.mixture.fixed_k import FixedK
from sparklsh.fit.mixture.loop import MixtureState
from sparklsh.fit.mixture.schedule import MixtureSchedule
from sparklsh.fit.state import History, Outcome, State
from sparklsh.model.families import FAMILIES
from sparklsh.model.rows.sums_by_key import SumsByKey
from sparklsh.model.space import Space
from sparklsh.pairs.neighbours.router import Router
from sparklsh.saved.preparation.columns import InputColumn
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.logs import Logs
from sparklsh.saved.preparation.steps import Imputing, Preparation, Scaling
from sparklsh.search.cells import Cells
from sparklsh.search.hashing.projection import Projection, RandomMatrix
from sparklsh.search.signs import SignHash

VERSION = 5


@dataclass(frozen=True)
class Fields:
    """Saved names, parted by spaces; `saved=attribute` where the code's name differs.

    A record may lack those after a bar, which then take their class's defaults.
    """

    names: str

    def pairs(self) -> list[tuple[str, str]]:
        names = self.names.replace("|", "").split()
        return [(name.split("=")[0], name.split("=")[-1]) for name in names]

    def of(self, value: Any) -> dict[str, Any]:
        return {saved: getattr(value, attribute) for saved, attribute in self.pairs()}

    def arguments(self, record: dict[str, Any]) -> dict[str, Any]:
        absent = {saved for saved, _ in Fields(self.names.partition("|")[2]).pairs()} - set(record)
        return {name: record[saved] for saved, name in self.pairs() if saved not in absent}


_STATE = "components coordinates=space assigner history inference"
# What `{"@record": name, ...}` in an archive stands for.
RECORDS: dict[str, tuple[type, Fields]] = {
    # A model's state: {family, coordinates, index, prices, rank, totals, preparation, legend}.
    # A table encoder's is {preparation}.
    "preparation": (Preparation, Fields("kind columns width steps embedder embedded")),
    "input column": (InputColumn, Fields("name unit decimal_mark | categories day_order")),
    "embedder": (Embedder, Fields("model signature prompt in_pieces")),
    "imputing": (Imputing, Fields("medians")),
    "logs": (Logs, Fields("places units")),
    "scaling": (Scaling, Fields("mean scale")),
    "projection": (Projection, Fields("width matrix axes distortion")),
    "random matrix": (RandomMatrix, Fields("method seed draw outputs")),
    "coordinates": (Space, Fields("origin scale cosine dtype=dtype_name floor whitening")),
    "totals": (
        Totals,
        Fields(
            "objective sizes history recall rows rows_skipped distinct_rows weight seconds "
            "converged sampler inference changes | is_estimate"
        ),
    ),
    "changes": (Changes, Fields("is_quiet moved weight_seen | rows_stray")),
    "bucket index": (BucketIndex, Fields("cells shortlists screen")),
    "shortlists": (Shortlists, Fields("starts members")),
    "screen": (Screen, Fields("maps anchors=centroids stretch")),
    "sign index": (
        TunedSignIndex,
        Fields(
            "cells signs listings=centre_cells reach=probe_margin slack=cosine_margin length "
            "| relief=shape_gain target"
        ),
    ),
    "sign hash": (SignHash, Fields("flips bits")),
    "cells": (Cells, Fields("origin anchors=centroids by_direction")),
    # A neighbour index's state: {router, id, size, rows_skipped}.
    "router": (Router, Fields("cosine origin scale cells signs sizes loads")),
    # A checkpoint: {identity, state}.
    "state": (State, Fields(_STATE)),
    "k-means state": (KMeansState, Fields(f"{_STATE} averages | last_pass")),
    "last pass": (LastPass, Fields("sizes masses has_rows twins share far_rows")),
    "mixture state": (MixtureState, Fields(f"{_STATE} policy schedule")),
    "history": (History, Fields("passes current previous converged")),
    "assigner": (Assigner, Fields("planner control precision")),
    "bounded assigner": (BoundedAssigner, Fields("planner control precision")),
    **{
        name: (family, Fields("weights means spreads=covariances prices"))
        for name, family in FAMILIES.items()
    },
    "precision": (Precision, Fields("in_bytes step=quantum")),
    "averages": (
        Averages,
        Fields(
            "masses costs losses widths axes axis_units worths=peak_losses plain_means plain_masses"
        ),
    ),
    "mixture schedule": (MixtureSchedule, Fields("drawing stops_early share")),
    "outcome": (
        Outcome,
        Fields("sampler mode k share weight cost log_likelihood recall candidates seconds steps"),
    ),
    "recall control": (RecallControl, Fields("target margin audits credit")),
    "fixed k": (FixedK, Fields("losses")),
    "dirichlet process": (
        DirichletProcess,
        Fields("axes ages weighing=is_revising sizes rounds=passes quiet=quiet_passes capped"),
    ),
    "refining": (
        Refining,
        Fields("held=is_frozen blur=jitter_variances capped | keeps_k has_gaps"),
    ),
    "no planner": (Planner, Fields("")),
    "auto planner": (AutoPlanner, Fields("chosen asked=estimated_at")),
    "exact planner": (ExactPlanner, Fields("")),
    "sign planner": (SignPlanner, Fields("signs in_floats | efforts")),
    "bucket planner": (BucketPlanner, Fields("lists")),
    "bounds planner": (BoundsPlanner, Fields("lists")),
    "collision planner": (CollisionPlanner, Fields("")),
    "table planner": (TablePlanner, Fields("")),
    "bucket lists": (Shortlister, Fields("cells bucket_sizes exact_usage usage")),
    "tally": (SumsByKey, Fields("keys sums | payload limit")),
}

# Plain objects, for classes in the layers above this one.
# A checkpoint's identity is these settings, with `data`, `start` and perhaps `rank`.
IDENTITY = Fields(
    "family_name k max_k alpha max_iter tol stop_early seed sampler target_recall sampled cosine "
    "max_radius join_modes mini_batches max_size_ratio random_start"
)
# A projection's state is {width, matrix, axes, distortion, draws}.
RANDOM_MATRIX = RECORDS["random matrix"][1]
COCLUSTERING = Fields(
    "descriptionLength rowClusterSizes colClusterSizes blockEdges history edges_skipped"
)
COMPONENT_TABLE = "cluster long, weight double, mean array<double>, covariance array<double>"
# The rows of a neighbour index. One of the two kinds of values is empty.
REFERENCE_TABLE = "key binary, floats array<float>, doubles array<double>, cells array<int>"


def check_version(version: object, what: str) -> None:
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"{what} has format version {version}, and this sparklsh reads versions up to "
            f"{VERSION}; upgrade sparklsh"
        )
