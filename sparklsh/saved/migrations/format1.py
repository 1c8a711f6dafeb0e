"""Format 1 as format 2. These work on the saved JSON alone, so no code can change under them."""

from typing import Any

Node = dict[str, Any]

_PLAIN_RECORDS = {
    "Centres": "centres",
    "Spherical": "spherical",
    "Diagonal": "diag",
    "Full": "full",
    "AnchorHash": "anchor hash",
    "Index": "bucket index",
    "Screen": "screen",
    "Shortlists": "shortlists",
    "Tally": "tally",
}


def migrate_archive(tree: Node) -> Node:
    tree = _renamed(tree)
    if "identity" in tree:
        return _checkpoint(tree["identity"], tree["state"])
    if "frame" in tree:
        return _model(tree)
    return tree  # a projection's or a co-clustering's, which have not changed


def migrate_preprocessing(saved: Node) -> Node:
    return saved | {"medians": None}


def _renamed(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    node = {name: _renamed(value) for name, value in node.items()}
    if node.get("@class") == "Screen":
        node = {"anchors": None, "stretch": 1.0} | node  # the first files of format 1 lack these
    if node.get("@class") in _PLAIN_RECORDS:
        node["@record"] = _PLAIN_RECORDS[node.pop("@class")]
    return node


def _model(tree: Node) -> Node:
    frame, totals, history = tree["frame"], tree["totals"], tree["totals"]["history"]
    listed = tree["index"] is not None or any(e["candidates"] < e["k"] for e in history[-1:])
    return {
        "family": tree["family"],
        "coordinates": frame | {"@record": "coordinates", "dtype": frame["dtype_name"]},
        "index": tree["index"],
        "prices": None,
        # Whether it converged was not saved; the model's reader tells from `maxIter`.
        "totals": totals
        | {"@record": "totals", "converged": None, "sampler": "buckets" if listed else "exact"},
    }


def _checkpoint(identity: Node, state: Node) -> Node:
    phase = state["phase"]
    old = state["planner"]
    # Format 1 did not say whether `tol` was the user's, so `stop_early` is left out.
    added = {"mini_batches": None, "max_size_ratio": None, "random_start": False}
    return {
        "identity": {k: v for k, v in identity.items() if k != "hash_family"} | added,
        "state": {
            "@record": "state",
            "components": state["components"],
            "coordinates": None,
            "policy": _policy(identity, state),
            "schedule": {
                "@record": "schedule",
                "drawing": phase == "drawing" or (phase == "reshaping" and identity["sampled"]),
                "converged": phase == "done",
                "objective": None if phase == "reshaping" else state["log_likelihood"],
            },
            "control": {
                "@record": "recall control",
                "target": identity["target_recall"],
                "margin": old["caution"] if old else 1.0,
                "audits": old["passes"] if old else 0,
            },
            "step": 0.0,
            "history": state["history"],
            "sampler": "buckets" if old else "exact",
        },
    }


def _policy(identity: Node, state: Node) -> Node:
    if identity["k"] is not None:
        return {
            "@record": "fixed k",
            "mending": state.get("mending", False),
            "relocating": False,
            "ledger": None,
        }
    if identity["max_radius"] is not None:
        return {"@record": "dp-means", "covered": False}
    unused: Node = {
        "axes": None,
        "ages": None,
        "sizes": [],
        "rounds": 0,
        "quiet": 0,
        "capped": False,
    }
    weighing = state["phase"] == "reshaping"
    added = {
        "@record": "dirichlet process",
        "weighing": weighing,
        "by_modes": True,
        "held": False,
        "blur": None,
    }
    return (state["reshaper"] or unused) | added
