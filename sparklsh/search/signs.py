"""Nearest centres from one-bit hashes: probe some cells, count collisions, score the best exactly.

A row and a centre whose signs differ in h of b random directions are about pi h / b apart in angle.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import import_module
from types import ModuleType
from typing import Self

import numpy as np
from scipy.linalg import hadamard

from sparklsh.arrays import Array, aligned_empty, order_by, ranges, runs, spans, squared_norms
from sparklsh.search.cells import Cells
from sparklsh.search.nearest import Nearest, NearestSearch, lowest_scores

TILE = 16  # centres whose codes the kernel compares at once
_CELLS_PER_ROOT = 4  # times sqrt(k): choosing cells then costs about as much as scanning them
_FEW_BITS, _MANY_BITS = 256, 512  # powers of two, for the Hadamard transform
_TILE_VALUES = 1 << 18
_NUMPY_PRODUCTS = 1 << 22
_ANCHOR_STEPS = 1 << 14  # in the longest one, so that no product with bytes overflows
_FAR = 1e38


@cache
def tuned_kernel() -> ModuleType | None:
    """None where Numba is missing, or does not work with this NumPy."""
    try:
        return import_module("sparklsh.search.kernel")
    except ImportError:
        return None


@dataclass(frozen=True, eq=False)
class SignIndex:
    """All that a search needs besides the centres."""

    cells: Cells
    flips: Array  # (copies, d) random signs; with `bits`, they fix the normals
    bits: int
    listings: Array  # (k, 2) the cells that hold each centre
    codes: Array  # (k, bits / 32) uint32
    reach: float = 0.0  # how much worse than its best a cell may be for a row to probe it
    slack: float | None = None  # added to each estimated cosine; None scores all that is probed

    @classmethod
    def train(cls, centres: Array, by_direction: bool, rng: np.random.Generator) -> Self:
        k, dimension = centres.shape
        count = max(1, min(k // 4, int(_CELLS_PER_ROOT * k**0.5)))
        bits = _FEW_BITS if dimension <= _FEW_BITS else _MANY_BITS
        flips = rng.choice(np.array([-1, 1], np.int8), (max(1, bits // dimension), dimension))
        cells, nothing = Cells.train(centres, count, by_direction, rng), np.empty((0, 0))
        return cls(cells, flips, bits, nothing, nothing).over(centres)

    def normals(self) -> Array:
        """(d, bits): copies of a row, with flipped signs, are wrapped onto `bits` places and mixed.

        That is nearly a random rotation, whose signs estimate an angle with less noise than
        independent hyperplanes do.
        """
        mixed = hadamard(self.bits, np.float32)[np.arange(self.flips.size) % self.bits]
        return (mixed.reshape(*self.flips.shape, -1) * self.flips[:, :, None]).sum(axis=0)

    def over(self, centres: Array) -> Self:
        """The same hashes, for centres that have moved. The cells follow them."""
        cells = self.cells
        if len(self.listings) == len(centres):
            cells = cells.refitted(centres, self.listings[:, 0])
        codes, normals = np.empty((len(centres), self.bits // 8), np.uint8), self.normals()
        for span in spans(len(centres), _TILE_VALUES // self.bits):
            signs = (centres[span] - cells.origin) @ normals >= 0
            codes[span] = np.packbits(signs, axis=1, bitorder="little")
        return replace(self, cells=cells, listings=cells.listings(centres), codes=codes.view("<u4"))

    def nanoseconds(self, probed: float, scored: float, tuned: bool) -> float:
        """The rough cost of a row that probes and scores so many centres.

        In the units of `Components.pair_nanoseconds`, and like them fixed.
        """
        dimension, bits = self.flips.shape[1], self.bits
        hashing = len(self.cells) * 0.014 * dimension + 400
        if not tuned:
            return hashing + 2 * len(self.cells) + probed * (6 + 0.014 * dimension)
        if self.slack is None:
            return hashing + probed * (1.5 + 0.025 * dimension)
        return 0.6 * hashing + probed * 0.002 * bits + scored * (15 + 0.05 * dimension)


@dataclass(frozen=True, eq=False)
class Tiles:
    """An index and its centres in the kernel's layout; `kernel._scan` gives the shapes."""

    directions: Array  # (d, cells) minus the anchors; with signs, as `probing.multiply` takes them
    direction_step: float
    offsets: Array
    origin: Array
    flips: Array
    centres: Array
    rounded: Array
    prices: Array
    first: Array
    members: Array
    terms: Array
    codes: Array
    columns: Array

    @classmethod
    def of(
        cls, index: SignIndex, centres: Array, prices: Array, listed: Array, sizes: Array
    ) -> "Tiles":
        kernel, cells, signed = tuned_kernel(), index.cells, index.slack is not None
        assert kernel is not None
        origin, padding = cells.origin, -len(sizes) % (2 * TILE)
        width = len(origin) + -len(origin) % (2 * TILE) if signed else 0
        centres, zero = np.ascontiguousarray(centres, "f4"), _aligned(origin[None], np.float32)
        rounded, steps = kernel.in_bytes(centres, zero, width)
        directions = np.pad(-cells.anchors.T, ((0, 0), (0, padding)))
        directions, step = _paired(directions, width) if signed else (directions, 1.0)
        # Bytes count from the origin already.
        offsets = cells.lift * squared_norms(cells.anchors) if signed else cells.offsets()
        offsets = np.r_[np.where(sizes, offsets, _FAR), [_FAR] * padding]
        first = np.cumsum(np.r_[0, -(-sizes // TILE), np.zeros(padding, int)], dtype=np.int32)
        members = np.full(first[-1] * TILE, -1, np.int32)
        members[ranges(first[: len(sizes)] * TILE, sizes)] = listed
        tiles = spans(len(centres), _TILE_VALUES // len(origin))
        squares = np.concatenate([squared_norms(centres[span] - origin) for span in tiles])
        doubled = 2 * (centres[:, : 0 if signed else None] - origin[: 0 if signed else None])
        constants = squares + prices + doubled @ origin[: doubled.shape[1]]
        terms = np.column_stack([np.sqrt(squares), constants, steps])[members]
        terms[members < 0] = 0, _FAR, 0

        def tiled(values: Array, dtype: type) -> Array:
            return _aligned(values.reshape(first[-1], TILE, values.shape[1]).swapaxes(1, 2), dtype)

        return cls(
            _aligned(directions, np.uint32 if signed else np.float32),
            step,
            _aligned(offsets, np.float32),
            zero,
            _aligned(index.flips, np.float32),
            centres,
            rounded,
            prices.astype(np.float32),
            first,
            members,
            tiled(terms, np.float32),
            tiled(index.codes[:, : None if signed else 0].take(members, axis=0), np.uint32),
            tiled(doubled.take(members, axis=0), np.float32),
        )


def _paired(directions: Array, width: int) -> tuple[Array, float]:
    """(cells / 32, width / 2, 32) words of two 16-bit coordinates each, and their step."""
    step = float(np.sqrt(squared_norms(directions.T).max())) / _ANCHOR_STEPS or 1.0
    whole = np.zeros((directions.shape[1], width), np.int16)
    whole[:, : len(directions)] = np.rint(directions.T / step)
    return whole.view(np.uint32).reshape(-1, 2 * TILE, width // 2).swapaxes(1, 2), step


def _aligned(values: Array, dtype: type) -> Array:
    copy = aligned_empty(values.shape, np.dtype(dtype))
    copy[...] = values
    return copy


class SignSearch:
    """`prices` are added to the squared distances."""

    def __init__(self, index: SignIndex, centres: Array, prices: Array | None = None) -> None:
        self.index, self.centres = index, centres
        self.prices = np.zeros(len(centres)) if prices is None else prices

    def find(self, rows: Array, count: int = 1) -> Nearest:
        """The first answer has the index's recall. A second may be a little less sure."""
        kernel = tuned_kernel() if rows.dtype == np.float32 else None
        if kernel is not None:
            effort = self.index.cells.lift, self.index.reach, self.index.slack or 0.0
            return kernel.search(np.ascontiguousarray(rows), self._tiles, effort, count)
        tiles = spans(len(rows), _NUMPY_PRODUCTS // len(self.index.cells))
        parts = [self._find_by_products(rows[span], count) for span in tiles]
        probed = sum(part.probed for part in parts)
        labels, scores = zip(*((part.labels, part.scores) for part in parts), strict=True)
        return Nearest(np.concatenate(labels), np.concatenate(scores), probed, probed)

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        """The centres in order of cell, and each cell's count."""
        # Within a cell by code, so that the answers do not depend on the centres' numbers.
        order = np.argsort(
            np.ascontiguousarray(self.index.codes[:, :2]).view(np.uint64)[:, 0], kind="stable"
        )
        cells = self.index.listings[order].ravel()
        members = order[order_by(cells) // self.index.listings.shape[1]]
        return members, np.bincount(cells, minlength=len(self.index.cells))

    @cached_property
    def _empty_cells(self) -> Array:
        return np.flatnonzero(self._members[1] == 0)

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles.of(self.index, self.centres, self.prices, *self._members)

    @cached_property
    def _exact(self) -> NearestSearch:
        return NearestSearch(self.centres, self.prices)

    def _find_by_products(self, rows: Array, count: int) -> Nearest:
        """Without Numba, one product a cell scores all of its centres sooner than signs would."""
        (listed, sizes), table = self._members, self._exact.table(rows.dtype)
        starts, reaches = np.append(0, np.cumsum(sizes)), self.index.cells.reaches(rows)
        reaches[:, self._empty_cells] = np.inf
        homes, bars = reaches.argmin(axis=1), np.empty(len(rows), rows.dtype)
        order = order_by(homes)
        # What is worse than the best few of a row's home cell need not be sorted.
        for cell, run in runs(homes[order]):
            own = table[listed[starts[cell] : starts[cell + 1]]]
            bars[order[run]] = lowest_scores(rows[order[run]], own, count)[1][:, -1]
        bars += np.sqrt(np.finfo(rows.dtype).eps) * (np.abs(bars) + table[:, -1].mean())
        probes = reaches <= self.index.reach
        probes[np.arange(len(rows)), homes] = True
        cells, visitors = np.divmod(np.flatnonzero(np.ascontiguousarray(probes.T)), len(rows))
        found = []
        for cell, run in runs(cells):
            members, picks = listed[starts[cell] : starts[cell + 1]], visitors[run]
            own = table.take(members, axis=0)
            scores = own[:, :-1] @ rows.take(picks, axis=0).T
            scores += own[:, -1:]
            hits = np.flatnonzero(scores <= bars[picks])
            entries, places = np.divmod(hits, len(picks))
            found.append((picks[places], members[entries], scores.reshape(-1)[hits]))
        owners, labels, scores = map(np.concatenate, zip(*found, strict=True))
        labels = _best_labels(owners, labels, scores, len(rows), count)
        return replace(self._exact.scored(rows, labels), probed=int(sizes[cells].sum()))


def _best_labels(owners: Array, labels: Array, scores: Array, rows: int, count: int) -> Array:
    """(rows, count) from candidates, among which a label may come twice for one row."""
    order = order_by(owners)
    owners, labels, scores = owners[order], labels[order], scores[order]
    starts, best = np.searchsorted(owners, np.arange(rows)), np.full((rows, count), -1, np.int32)
    for rank in range(count):
        least = np.minimum.reduceat(scores, starts)
        winners = np.flatnonzero((scores == least[owners]) & (scores < np.inf))
        best[owners[winners], rank] = labels[winners]
        scores[labels == best[owners, rank]] = np.inf
    return best
