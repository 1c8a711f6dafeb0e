"""The benchmarks' rows. Fashion-MNIST is by Xiao, Rasul and Vollgraf."""

import gzip
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks import embedding
from sparklsh.arrays import Array, spans, squared_norms

_CONTEXT = 128  # tokens; a longer one would spend more of the time on attention


@cache
def pixels(folder: Path) -> Array:
    files = [folder / f"{part}-images-idx3-ubyte.gz" for part in ("train", "t10k")]
    if not files[0].exists():
        raise SystemExit(
            f"no images in {folder}; apt install dataset-fashion-mnist, or pass --images"
        )
    parts = [
        np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8, offset=16) for file in files
    ]
    return np.concatenate(parts).reshape(-1, 28, 28)


def images(folder: Path) -> Array:
    return pixels(folder).reshape(-1, 784) / np.float32(255)


def patches(folder: Path, count: int, seed: int = 0) -> Array:
    """Random 8 x 8 windows whose deviation exceeds 8, plus noise in [0, 1), over 256."""
    rng, rows = np.random.default_rng(seed), np.empty((count, 64), np.float32)
    windows = np.lib.stride_tricks.sliding_window_view(pixels(folder), (8, 8), (1, 2))
    for span in spans(count, 50_000):
        drawn = windows[tuple(rng.integers(0, size, 65_000) for size in windows.shape[:3])].reshape(
            -1, 64
        )
        kept = drawn[drawn.std(axis=1, dtype=np.float32) > 8][: span.stop - span.start]
        rows[span] = (kept + rng.random(kept.shape, np.float32)) / 256
    return rows


def words(folder: Path) -> list[str]:
    """Those of GCIDE and WordNet, in order."""
    files = [folder / f"{name}.dict.dz" for name in ("gcide", "wn")]
    if not all(file.exists() for file in files):
        raise SystemExit(f"no dictionaries in {folder}; apt install dict-gcide dict-wn")
    text = " ".join(gzip.decompress(file.read_bytes()).decode(errors="replace") for file in files)
    return re.findall(r"[A-Za-z]{2,}", text)


def pieces(folder: Path, length: int = 8) -> list[str]:
    """The words, cut every `length`, and shuffled."""
    text = words(folder)
    starts = length * np.random.default_rng(0).permutation(len(text) // length)
    return [" ".join(text[start : start + length]) for start in starts]


def hidden(folder: Path, count: int) -> Array:
    """A language model's state at each token of some pieces of the text, shuffled."""
    texts = pieces(folder, _CONTEXT)[: count // _CONTEXT]  # a word has at least one token
    states = embedding.distilgpt2(texts, _CONTEXT)
    return np.random.default_rng(0).permutation(states)


def windows(folder: Path, count: int, step: int) -> Iterator[Array]:
    """Unit sums of eight words' vectors, from any word on; shuffled, `step` rows at a time."""
    numbers, vocabulary = pd.factorize(np.array(words(folder), object))
    vectors = embedding.wordllama(list(vocabulary), normalise=False)
    starts = np.random.default_rng(0).permutation(len(numbers) - 7)[:count]
    for span in spans(count, step):
        members = numbers[starts[span, None] + np.arange(8)]
        entries = (
            np.ones(members.size, np.float32),
            members.ravel(),
            8 * np.arange(len(members) + 1),
        )
        sums = sparse.csr_array(entries, (len(members), len(vectors))) @ vectors
        yield sums / np.sqrt(squared_norms(sums))[:, None]


def unstructured(count: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, 64), np.float32)


def separated(count: int, k: int, dimension: int) -> tuple[Array, Array]:
    """Unit Gaussians with log-normal sizes, about 30 standard deviations apart; and labels."""
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 1, k)
    labels = rng.choice(k, count, p=sizes / sizes.sum())
    centres = (4 * rng.standard_normal((k, dimension))).astype(np.float32)
    return centres[labels] + rng.standard_normal((count, dimension), np.float32), labels
