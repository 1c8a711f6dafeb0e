"""Decides whether a stored vector may stand in for its text.

Beside each vector, a table keeps `MODEL-DIGEST`. The digest covers the text, the embedder's
settings and the start of the vector, so it no longer matches once any of them is changed. MODEL is
a hash of the model's signature. Other hardware gives the same model another one, so for an
unfamiliar MODEL a few of its texts are embedded again and compared. A vector with no hash is never
used: nothing can tell whether its text was edited.
"""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.saved.preparation.embedder import Embedder, are_alike

EMBEDDING, HASH = "embedding", "embedding_hash"  # the columns of a table that is written out
MODEL_DIGITS, DIGEST_DIGITS = 12, 20  # hexadecimal
HASHED_VALUES = 4  # a digest takes this many of a vector's values; other vectors differ in them
VALUE_SCALE = 2.0**24  # values are hashed as integers, which Java and Python print alike
CHECKED_TEXTS = 4  # this many are embedded again for an unfamiliar model, to rule out chance


def model_hash(embedder: Embedder) -> str:
    """Hash the embedder's signature. One that has no signature yet matches no stored vector."""
    signature = np.array(embedder.signature or [], "<f4")
    return hashlib.sha256(signature.tobytes()).hexdigest()[:MODEL_DIGITS]


def settings_line(embedder: Embedder) -> str:
    """List what changes a text's vector, other than the model."""
    return json.dumps([embedder.prompt, embedder.in_pieces])


def digest(embedder: Embedder, text: str, vector: Array) -> str:
    """Hash a text with its (d,) float32 vector, as `spark.jobs.embedding` does in Spark."""
    values = [math.floor(value * VALUE_SCALE) for value in vector[:HASHED_VALUES].tolist()]
    lines = "\n".join(map(str, [settings_line(embedder), len(vector), *values, text]))
    return hashlib.sha256(lines.encode(errors="replace")).hexdigest()[:DIGEST_DIGITS]


def agrees(embedder: Embedder, texts: list[str], vectors: Sequence[Any], device: str) -> bool:
    """Embed the texts again, and say whether that gives these vectors."""
    return all(map(are_alike, embedder.embed(texts, device).vectors, vectors))


def vectors_of(
    embedder: Embedder,
    texts: Sequence[str | None],
    width: int,
    stored: Sequence[Any] | None = None,
    hashes: Sequence[Any] | None = None,
) -> Array:
    """Give the (n, width) vectors of the texts, with NaN for a None.

    `stored` and `hashes` are a table's columns EMBEDDING and HASH, if it has them. The model is
    loaded only if some text has no stored vector that is known to be this model's.
    """
    rows = np.full((len(texts), width), np.nan, np.float32)
    is_missing = np.array([text is not None for text in texts], bool)
    unchanged: dict[str, dict[int, str]] = defaultdict(dict)  # by model, the text of each place
    if stored is not None and hashes is not None:
        for place, (text, cell, saved) in enumerate(zip(texts, stored, hashes, strict=True)):
            if text is None or not isinstance(saved, str) or not _is_vector(cell, width):
                continue
            rows[place] = cell
            if saved[MODEL_DIGITS + 1 :] == digest(embedder, text, rows[place]):
                unchanged[saved[:MODEL_DIGITS]][place] = text
    for model, found in unchanged.items():
        few = list(found)[:CHECKED_TEXTS]
        is_known = model == model_hash(embedder)
        if is_known or agrees(embedder, [found[place] for place in few], list(rows[few]), "cpu"):
            is_missing[list(found)] = False
    if is_missing.any():
        missing = np.array(texts, object)[is_missing].tolist()
        rows[is_missing] = embedder.embed(missing).vectors
    return rows


def _is_vector(cell: Any, width: int) -> bool:
    values = np.asarray(cell)
    return values.shape == (width,) and values.dtype.kind == "f" and bool(np.isfinite(values).all())
