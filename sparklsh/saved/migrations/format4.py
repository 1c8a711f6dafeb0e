"""Migrates format 4 to 5, where a model holds its preparation, and each loop has its own state."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparklsh.assign.signs.sampler import TunedSignIndex
from sparklsh.fit.fitted import Fitted
from sparklsh.saved.migrations import format1, format2, format3
from sparklsh.saved.preparation.embedder import Embedder
from sparklsh.saved.preparation.steps import Imputing, InputColumn, Preparation, Scaling, Step
from sparklsh.search.hashing.projection import Projection

Node = dict[str, Any]

PREPARATION_FILE = "preprocessing.json"  # which the commands wrote beside a model


def migrate_archive(tree: Node) -> Node:
    """Split a checkpoint's one state by stages. A model's new fields all have defaults."""
    if "identity" not in tree:
        return tree
    return tree | {"state": _state(tree["identity"], tree["state"])}


def _state(identity: Node, old: Node) -> Node:
    memory = old["memory"]
    if memory is None:
        own: Node = {"@record": "state"}
    elif memory["@record"] == "averages":
        own = {"@record": "k-means state", "averages": memory}
    else:
        schedule = memory | {"@record": "mixture schedule"}
        own = {"@record": "mixture state", "policy": memory["policy"], "schedule": schedule}
    only_starts_em = "averages" in own and identity["k"] is not None and identity["sampled"]
    is_bounded = identity["max_size_ratio"] and not only_starts_em
    assigner = {name: old[name] for name in ("planner", "control", "precision")}
    history = {name: old[name] for name in ("current", "previous", "converged")}
    return own | {
        "components": old["components"],
        "coordinates": old["coordinates"],
        "inference": old["inference"],
        "assigner": assigner | {"@record": "bounded assigner" if is_bounded else "assigner"},
        "history": history | {"@record": "history", "passes": old["history"]},
    }


def with_target(fitted: Fitted, target_recall: float) -> Fitted:
    """Give a sign index the recall that it must hold, which only the model's Params had."""
    if not isinstance(fitted.index, TunedSignIndex):
        return fitted
    return replace(fitted, index=replace(fitted.index, target=target_recall))


def preparation_from(text: str, read_projection: Callable[[], Projection]) -> Preparation:
    """Build the preparation from the text of that file, and from the folder `projection`."""
    saved = json.loads(text)
    for migration in (format1, format2, format3)[saved["format"] - 1 :]:
        saved = migration.migrate_preprocessing(saved)
    steps: list[Step] = []
    if saved["medians"]:
        steps.append(Imputing(np.array(saved["medians"])))
    if saved["mean"] is not None:
        steps.append(Scaling(np.array(saved["mean"]), np.array(saved["scale"])))
    if saved["projected"]:
        steps.append(read_projection())
    columns = list(map(InputColumn, saved["features"]))
    if saved["embedding"]:
        embedder = Embedder(**saved["embedding"])
        return Preparation("texts", columns, saved["width"], steps, embedder, saved["embedded"])
    if saved["is_vector"]:
        return Preparation("vector", columns, saved["width"], steps)
    return Preparation("numbers", columns, saved["width"], steps)
