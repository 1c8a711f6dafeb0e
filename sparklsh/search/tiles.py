"""Lay out inverted lists for the kernels, which scan them 16 members at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, aligned_empty, order_by, ranges
from sparklsh.search.kernels.layout import CENTROID_BIAS, PADDING_SCORE, TILE, Centroids, Tiles
from sparklsh.search.signs import SignHash


@dataclass(frozen=True, eq=False)
class Coder:
    """Turns points into bytes and signs, which it measures from an origin."""

    encode: Callable[..., tuple[Array, Array, Array]]  # the kernel of that name
    signs: SignHash
    origin: Array  # (d,)

    def tiled(
        self, parts: Iterable[Array], point_cells: Array, cells: int, prices: Array | None = None
    ) -> Tiles:
        """List k points in their (k, 2) cells, of which -1 is none. They come in float32 parts.

        The tiles hold neither the points' floats nor any centroids.
        """
        origin = _aligned(self.origin[None], np.float32)
        flips = _aligned(self.signs.flips, np.float32)
        encoded = [self.encode(part, origin, flips, self.signs.bits) for part in parts]
        rounded, measures, signs = map(_joined, zip(*encoded, strict=True))
        prices = np.zeros(len(rounded), np.float32) if prices is None else prices.astype(np.float32)

        # A cell lists its points by their codes, so that no answer depends on their numbers.
        by_code = np.argsort(signs.view(np.uint64)[:, 0], kind="stable")
        own_cells = point_cells[by_code].ravel()
        listed, own_cells = np.repeat(by_code, 2)[own_cells >= 0], own_cells[own_cells >= 0]
        sizes = np.bincount(own_cells, minlength=cells + -cells % TILE)
        first = np.append(0, np.cumsum(-(-sizes // TILE))).astype(np.int32)
        members = np.full(first[-1] * TILE, -1, np.int32)
        members[ranges(first[:-1] * TILE, sizes)] = listed[order_by(own_cells)]

        scales, squares = measures.T
        terms = np.column_stack([np.sqrt(squares), squares + prices, scales])[members]
        terms[members < 0] = 0, PADDING_SCORE, 0
        packed = np.ascontiguousarray(_by_tile(signs.take(members, axis=0)))
        codes = aligned_empty((first[-1], 2 * signs.shape[1], TILE), np.dtype(np.int8))
        codes[:, 0::2] = packed & 15
        codes[:, 1::2] = packed >> 4
        return Tiles(
            origin=origin,
            flips=flips,
            centroids=np.empty((0, 0, TILE), np.uint32),
            centroid_scales=np.empty(0, np.float32),
            offsets=_aligned(np.where(sizes, 0, PADDING_SCORE), np.float32),
            first=first,
            sizes=sizes.astype(np.int32),
            members=members,
            terms=_aligned(_by_tile(terms), np.float32),
            codes=codes,
            rounded=rounded,
            scales=np.ascontiguousarray(scales),
            centres=np.empty((0, len(self.origin)), np.float32),
            prices=prices,
        )


def in_bytes(centroids: Array) -> Centroids:
    """Lay out (cells, d) centroids for the kernel that scores them."""
    cells, width = centroids.shape
    negated = np.zeros((cells + -cells % TILE, width + -width % (2 * TILE)), np.float32)
    negated[:cells, :width] = -centroids
    scales = np.abs(negated).max(axis=1, initial=1e-30) / (CENTROID_BIAS - 1)
    rounded = (np.rint(negated / scales[:, None]) + CENTROID_BIAS).astype(np.uint8)
    return Centroids(
        _aligned(_by_tile(rounded.view(np.uint32)), np.uint32),
        _aligned(scales, np.float32),
        _aligned(np.where(np.arange(len(scales)) < cells, 0, PADDING_SCORE), np.float32),
    )


def with_centroids(tiles: Tiles, centroids: Array) -> Tiles:
    """Add the (cells, d) centroids, from which the kernel chooses a row's cells."""
    laid_out = in_bytes(centroids)
    return tiles._replace(centroids=laid_out.centroids, centroid_scales=laid_out.centroid_scales)


def _by_tile(values: Array) -> Array:
    return values.reshape(-1, TILE, values.shape[1]).swapaxes(1, 2)


def _joined(parts: tuple[Array, ...]) -> Array:
    if len(parts) == 1:
        return parts[0]
    shape = sum(map(len, parts)), parts[0].shape[1]
    return np.concatenate(parts, out=aligned_empty(shape, parts[0].dtype))


def _aligned(values: Array, dtype: type) -> Array:
    aligned = aligned_empty(values.shape, np.dtype(dtype))
    aligned[...] = values
    return aligned
