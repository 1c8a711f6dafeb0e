"""The benchmarks' rows. Fashion-MNIST is by Xiao, Rasul and Vollgraf."""

import gzip
import re
from functools import cache
from pathlib import Path

import numpy as np

from sparklsh.arrays import Array, spans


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


def pieces(folder: Path) -> list[str]:
    """GCIDE and WordNet, cut every eight words, and shuffled."""
    files = [folder / f"{name}.dict.dz" for name in ("gcide", "wn")]
    if not all(file.exists() for file in files):
        raise SystemExit(f"no dictionaries in {folder}; apt install dict-gcide dict-wn")
    text = " ".join(gzip.decompress(file.read_bytes()).decode(errors="replace") for file in files)
    words = re.findall(r"[A-Za-z]{2,}", text)
    starts = 8 * np.random.default_rng(0).permutation(len(words) // 8)
    return [" ".join(words[start : start + 8]) for start in starts]


def unstructured(count: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, 64), np.float32)


def separated(count: int, k: int, dimension: int) -> tuple[Array, Array]:
    """Unit Gaussians with log-normal sizes, about 30 standard deviations apart; and labels."""
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 1, k)
    labels = rng.choice(k, count, p=sizes / sizes.sum())
    centres = (4 * rng.standard_normal((k, dimension))).astype(np.float32)
    return centres[labels] + rng.standard_normal((count, dimension), np.float32), labels
