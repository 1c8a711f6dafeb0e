"""These are the arrays that the search kernel works on. This module needs no Numba."""

from typing import NamedTuple

from sparklsh.arrays import Array

TILE = 16  # how many centres, or cells, are scored at once
ROWS_AT_ONCE = 4  # how many rows share each load of the coarse centroids
# A row samples its best cell, then scans its near cells, and then the rest that it probes.
WAVES = 3
PRODUCT_ROWS = 32  # the cells' scores for this many rows stay in a core's own cache
CENTROID_BIAS = 64  # x86 multiplies signed bytes by unsigned ones, so this makes those positive
PADDING_SCORE = 1e38  # the score of padding


class Tiles(NamedTuple):
    """Holds the inverted lists, read-only and in tiles of 16 centres."""

    origin: Array  # (1, d)
    flips: Array  # (copies, d) of the sign hash
    centroids: Array  # (cells / 16, width / 4, 16) words of four bytes, each plus CENTROID_BIAS
    centroid_scales: Array  # (cells,) turn those bytes back into the centroids, negated
    offsets: Array  # (cells,) added to the cells' scores; PADDING_SCORE for an empty cell
    first: Array  # (cells + 1,) each cell's first tile
    sizes: Array  # (cells,) how many centres each lists
    members: Array  # (tiles * 16,) centre numbers; -1 pads a cell's last tile
    terms: Array  # (tiles, 3, 16) a member's length, that squared plus its price, and its scale
    codes: Array  # (tiles, bits / 4, 16) its signs, four to a byte
    rounded: Array  # (k, width) the centres less the origin, as bytes in units of their scales
    scales: Array  # (k,)
    centres: Array  # (k, d); or (0, d) if the rounded centres stand in for them
    prices: Array  # (k,)


class Centroids(NamedTuple):
    """Holds just those fields of `Tiles` that score the cells."""

    centroids: Array
    centroid_scales: Array
    offsets: Array


class RoundedRows(NamedTuple):
    """Holds just those fields of a `Chunk` that score the cells."""

    rounded: Array
    quads: Array
    biases: Array
    scales: Array
    centred: Array
    products: Array


class AdaptiveProbing(NamedTuple):
    """Holds the fields of a `RecallModel`. With no levels, rows use only the index's margins."""

    probe_cosines: Array  # (levels,)
    cosine_margins: Array  # (levels,)
    shortest: float
    longest: float
    least_price: float


class Chunk(NamedTuple):
    """Holds scratch space for the n rows that are searched together."""

    rounded: Array  # (n, width) from the origin, as bytes in units of `scales`
    quads: Array  # (n, width / 4) the same memory, as words
    biases: Array  # (n,) what CENTROID_BIAS adds to each of a row's products with a centroid
    scales: Array  # (n,) turns a row's rounded values back into floats
    tables: Array  # (n, bits * 4) for each four signs, the 16 sums that they can select
    units: Array  # (n,) turns a sum from the tables into twice a product with a unit vector
    sum_margins: Array  # (n,) the cosine margin, times twice the row's length
    lengths: Array  # (n,) from the origin
    probe_limits: Array  # (n,) the highest score of a cell within the row's probe margin
    visitors: Array  # (WAVES, cells, n + 1) the rows that probe each cell
    counts: Array  # (WAVES, cells)
    centred: Array  # (width,) one row
    rotated: Array  # (bits,) one row
    restored: Array  # (1, d) one centre
    products: Array  # (PRODUCT_ROWS, cells) the cells' scores; (n, cells) if rows may probe more
    masks: Array  # (tiles of a cell, 2) for two rows, a bit for each member that it must score
    hits: Array  # (capacity, 3) a row, a tile, and a bit for each member that it must score
    wanted: Array  # (16 capacity, 2) a row, and such a member's place
    values: Array  # (16 capacity,) their scores
