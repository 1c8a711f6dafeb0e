"""Format 3 as format 4. These work on the saved tree alone, so no code can change under them."""

from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.search.hashing.content import combine

Node = dict[str, Any]


def migrate_archive(tree: Node) -> Node:
    if "identity" in tree:
        return tree | {"state": _state(tree["identity"], tree["state"])}
    if "totals" in tree:
        return tree | {"totals": tree["totals"] | {"changes": None}}
    return tree


def _state(identity: Node, state: Node) -> Node:
    """The components and the passes done are kept. The sampler is planned afresh."""
    schedule = state["schedule"]
    return state | {
        "planner": None,
        "memory": _memory(identity, state),
        "precision": {"@record": "precision", "in_bytes": False, "step": 0.0},
        "control": state["control"] | {"credit": 0.0},
        "current": [],
        "previous": None,
        "converged": schedule["converged"],
    }


def _memory(identity: Node, state: Node) -> Node | None:
    policy, (k, dimension) = state["policy"], state["components"]["means"].shape
    if policy["@record"] == "dp-means":
        return None
    is_fixed, is_refining = (policy["@record"] == name for name in ("fixed k", "refining"))
    is_kmeans = is_fixed and identity["family_name"] == "centres" and not identity["sampled"]
    if is_kmeans or (identity["k"] is None and identity["max_size_ratio"]):
        names = "masses", "costs", "losses", "widths", "axis_units", "worths"
        axes = np.random.default_rng(0).integers(-127, 127, (k, dimension), np.int8)
        empty = {"@record": "averages", "axes": axes, "plain_means": None, "plain_masses": None}
        return empty | {name: np.zeros(k) for name in names}
    return {
        "@record": "course",
        "policy": {"@record": "fixed k", "losses": None} if is_fixed else policy,
        "drawing": state["schedule"]["drawing"] and not is_refining,
        "stops_early": identity.get("stop_early", False),
        "share": None,
    }


def migrate_preprocessing(saved: Node) -> Node:
    embedding = saved["embedding"] and saved["embedding"] | {"prompt": "", "in_pieces": False}
    return saved | {"embedding": embedding, "embedded": None}


def row_ids(rows: Array) -> Array:
    """The hash of rows that formats 1 to 3 made a checkpoint's checksum of."""
    words = np.add(rows, 0.0, dtype=np.float64, order="C").view(np.uint64)
    return combine(words ^ words >> np.uint64(32))
