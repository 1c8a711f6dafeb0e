"""An archive saves a tree of records and arrays as an .npz file, without pickle."""

import io
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from sparklsh.errors import InputError
from sparklsh.saved.migrations import format1, format2, format3, format4
from sparklsh.saved.schema import RECORDS, VERSION, check_version

# An archive is stored as the rows of a Parquet table, which any Spark session can write.
CHUNK_TABLE = "number int, chunk binary"
_NAMES = {cls: name for name, (cls, _) in RECORDS.items()}


def dumps(tree: dict[str, Any]) -> memoryview:
    """Serialise a tree of JSON values, arrays, and the classes in `schema.RECORDS`."""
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
    return buffer.getbuffer()


def loads(data: bytes | memoryview, what: str) -> dict[str, Any]:
    """Read an archive of any format as the current one. Errors call it `what`."""
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        manifest = json.loads(
            arrays["manifest"].tobytes(),
            object_hook=lambda node: arrays[node["@array"]] if "@array" in node else node,
        )
    check_version(manifest["format"], what)
    tree = manifest["tree"]
    for migration in (format1, format2, format3, format4)[manifest["format"] - 1 :]:
        tree = migration.migrate_archive(tree)
    if manifest["format"] == VERSION:
        _require_known(tree, what)
    return _decoded(tree)


def from_chunks(tables: Iterable[pa.Table]) -> bytes:
    """Join the rows of a CHUNK_TABLE, which may come in any order."""
    chunks = {}
    for table in tables:
        for number, chunk in zip(table["number"].to_pylist(), table["chunk"], strict=True):
            chunks[number] = chunk.as_buffer()
    return b"".join(chunks[number] for number in sorted(chunks))


def _require_known(node: Any, what: str) -> None:
    """Refuse a record or field that a later release added: without it, labels could be wrong."""
    if isinstance(node, dict) and (name := node.get("@record")):
        unknown = [name]
        if name in RECORDS:
            known = {saved for saved, _ in RECORDS[name][1].pairs()}
            unknown = sorted(node.keys() - known - {"@record"})
        if unknown:
            raise InputError(
                f"{what} holds '{unknown[0]}', which this sparklsh does not know; upgrade sparklsh"
            )
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            _require_known(child, what)


def _decoded(node: Any) -> Any:
    if isinstance(node, list):
        return list(map(_decoded, node))
    if not isinstance(node, dict):
        return node
    if "@record" not in node:
        return {name: _decoded(value) for name, value in node.items()}
    cls, fields = RECORDS[node["@record"]]
    return cls(**{name: _decoded(value) for name, value in fields.arguments(node).items()})
