"""Format 2 as format 3. These work on the saved tree alone, so no code can change under them."""

from typing import Any

import numpy as np

Node = dict[str, Any]


def migrate_archive(tree: Node) -> Node:
    if "identity" in tree:
        return tree | {"state": _state(tree["identity"], tree["state"])}
    if "totals" in tree:
        history = _history(tree["totals"]["history"])
        return tree | {
            "coordinates": _coordinates(tree["coordinates"]),
            "index": _index(tree["index"]),
            "rank": None,
            "totals": tree["totals"] | {"history": history, "inference": None},
        }
    return tree  # a projection's or a co-clustering's, which have not changed


def migrate_preprocessing(saved: Node) -> Node:
    return saved | {"embedding": None}


def _coordinates(coordinates: Node | None) -> Node | None:
    return coordinates and coordinates | {"whitening": None}


def _history(entries: list[Node]) -> list[Node]:
    return [entry | {"share": 1.0} for entry in entries]


def _index(index: Node | None) -> Node | None:
    if index is None:
        return None
    if index["@record"] == "sign index":
        signs = {"@record": "sign hash", "flips": index["flips"], "bits": index["bits"]}
        return index | {"signs": signs, "length": 1}
    anchors = index["hash"]["anchors"]
    cells = {"origin": np.zeros(anchors.shape[1]), "anchors": anchors, "by_direction": False}
    return index | {"cells": cells | {"@record": "cells"}}


def _state(identity: Node, state: Node) -> Node:
    """The components and the passes done are kept. The sampler is planned afresh."""
    passes = len(state["history"])
    progress = {"passes": passes, "steps": passes, "current": [], "previous": None}
    progress |= {"lots_read": 0, "remembered": 0.0, "saw_all": True}
    return state | {
        "schedule": state["schedule"] | progress,
        "components": state["components"] | {"prices": None},
        "coordinates": _coordinates(state["coordinates"]),
        "planner": None,
        "inference": None,
        "policy": _policy(state["policy"]),
        "history": _history(state["history"]),
    }


def _policy(policy: Node) -> Node:
    if policy["@record"] == "fixed k":
        return policy | {"halving_gain": 0.0, "moved": None, "quiet": True}
    if policy["@record"] == "dirichlet process" and not policy["by_modes"]:
        return policy | {"@record": "refining"}
    return policy
