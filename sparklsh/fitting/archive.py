"""Saving trees of dataclasses and arrays as an .npz archive, without pickle.

The class names below and their field names are part of the saved formats. To change one, raise
FORMAT_VERSION and migrate the older trees in `loads`.
"""

import io
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.components import FAMILIES
from sparklsh.errors import InputError
from sparklsh.fitting.fitted import Index, Totals
from sparklsh.fitting.frame import Frame
from sparklsh.fitting.loop import State
from sparklsh.fitting.planner import Planner
from sparklsh.fitting.reshape import Reshaper
from sparklsh.fitting.tallies import Tally
from sparklsh.hashing.anchors import AnchorHash
from sparklsh.hashing.families import CodeHash
from sparklsh.hashing.hyperplane import HyperplaneHash
from sparklsh.hashing.stable import StableHash
from sparklsh.samplers.buckets import Shortlists
from sparklsh.samplers.screen import Screen

FORMAT_VERSION = 1
_SAVED = (
    *FAMILIES.values(),
    *(AnchorHash, CodeHash, HyperplaneHash, StableHash),
    *(Frame, Index, Planner, Reshaper, Screen, Shortlists, State, Tally, Totals),
)
_CLASSES = {cls.__name__: cls for cls in _SAVED}


def check_version(version: object, what: str) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, and this sparklsh reads version "
            f"{FORMAT_VERSION}; upgrade sparklsh"
        )


def dumps(tree: dict[str, Any]) -> bytes:
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"array{len(arrays)}"
            arrays[name] = value
            return {"@array": name}
        if is_dataclass(value):
            values = {field.name: getattr(value, field.name) for field in fields(value)}
            return {"@class": type(value).__name__, **values}
        return value.item()

    text = json.dumps({"format": FORMAT_VERSION, "tree": tree}, default=encode)
    buffer = io.BytesIO()
    np.savez(buffer, manifest=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def loads(data: bytes, what: str) -> dict[str, Any]:
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:

        def decode(node: dict[str, Any]) -> Array | object:
            if "@array" in node:
                return arrays[node["@array"]]
            return _CLASSES[node.pop("@class")](**node) if "@class" in node else node

        text = arrays["manifest"].tobytes()
        check_version(json.loads(text)["format"], what)
        return json.loads(text, object_hook=decode)["tree"]
