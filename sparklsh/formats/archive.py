"""Saving trees of records and arrays as an .npz archive, without pickle."""

import io
import json
from typing import Any

import numpy as np

from sparklsh.formats import format1
from sparklsh.formats.schema import RECORDS, VERSION, check_version

_NAMES = {cls: name for name, (cls, _) in RECORDS.items()}


def dumps(tree: dict[str, Any]) -> bytes:
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"array{len(arrays)}"
            arrays[name] = value
            return {"@array": name}
        if isinstance(value, np.generic):
            return value.item()
        name = _NAMES[type(value)]
        return {"@record": name} | RECORDS[name][1].of(value)

    text = json.dumps({"format": VERSION, "tree": tree}, default=encode)
    buffer = io.BytesIO()
    np.savez(buffer, manifest=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def loads(data: bytes, what: str) -> dict[str, Any]:
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:

        def decode(node: Any) -> Any:
            if not isinstance(node, dict):
                return node
            if "@array" in node:
                return arrays[node["@array"]]
            node = {name: decode(value) for name, value in node.items()}
            if "@record" not in node:
                return node
            cls, fields = RECORDS[node["@record"]]
            return cls(**fields.arguments(node))

        manifest = json.loads(arrays["manifest"].tobytes())
        check_version(manifest["format"], what)
        tree = manifest["tree"]
        return decode(format1.migrate_archive(tree) if manifest["format"] == 1 else tree)
