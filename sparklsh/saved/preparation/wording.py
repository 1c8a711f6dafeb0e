"""`dedup` compares embeddings that are mixed with the wording which they have lost.

An embedding of a long text is a mean of many pieces, and tends to the mean of its subject, so two
chapters of one book look like copies. Texts that the model cannot read look like copies too. Both
are mended in the vector, so the search needs no second look at any pair.
"""

import hashlib
from typing import Any

import numpy as np

from sparklsh.arrays import Array, spans
from sparklsh.saved.preparation.embedder import TEXTS_AT_ONCE, Embedder, cutter_of, load_model
from sparklsh.search.hashing.content import mix

_SHINGLE_TOKENS = 4  # texts on one subject share few such runs, and a changed token spoils only 4
_SHORT_TOKENS = 256  # a model that reads more at once still takes a mean over them


def with_wording(embedder: Embedder, texts: list[str], vectors: Array, device: str) -> Array:
    """Give (n, d) unit vectors. That of a short text which the model can read stays as it is."""
    cutter = cutter_of(load_model(embedder.model, device), embedder.prompt)
    short = min(cutter.room, _SHORT_TOKENS)
    mixed = vectors.copy()
    for span in spans(len(texts), TEXTS_AT_ONCE):
        for place, encoding in enumerate(cutter.encode(texts[span]), span.start):
            if len(encoding) > short:
                mixed[place] = with_shingles(mixed[place], encoding.ids, short)
            if unknown := cutter.unknown_share(encoding):
                own = _own_direction(texts[place], vectors.shape[1])
                mixed[place] = _blend(mixed[place], own, unknown)
    return mixed


def with_shingles(vector: Array, tokens: Any, short: float) -> Array:
    """Mix a long text's (d,) embedding with a sketch of its runs of tokens.

    The vector turns towards the sketch gradually, from not at all at `short` tokens to half way, so
    that a text stays close to a slightly longer copy.
    """
    angle = np.pi / 4 * (1 - short / len(tokens))
    return _blend(vector, _sketch(np.array(tokens, np.uint64), len(vector)), np.sin(angle) ** 2)


def _sketch(tokens: Array, width: int) -> Array:
    """Give a count sketch of the shingles. The cosine of two is about the share in common."""
    count = len(tokens) - _SHINGLE_TOKENS + 1
    shingles = np.zeros(count, np.uint64)
    for offset in range(_SHINGLE_TOKENS):
        shingles = mix(shingles ^ tokens[offset : offset + count])
    shingles, repeats = np.unique(shingles, return_counts=True)
    signs = np.where(shingles >> np.uint64(63), 1, -1)
    # With square roots, a repeated passage counts by its length, and not by the square of it.
    return np.bincount((shingles % np.uint64(width)).astype(int), signs * np.sqrt(repeats), width)


def _own_direction(text: str, width: int) -> Array:
    """Give a random direction that only an equal text shares."""
    digest = hashlib.shake_256(text.encode(errors="replace")).digest(width)
    return np.frombuffer(digest, np.uint8) - 127.5


def _blend(vector: Array, direction: Array, share: float) -> Array:
    """Replace a share of a unit vector's squared length by the direction."""
    direction = direction / (np.linalg.norm(direction) or 1)
    mixed = np.sqrt(1 - share) * vector + np.sqrt(share) * direction
    return mixed / np.linalg.norm(mixed)
