"""The arrays that the search kernel works on. This module needs no Numba."""

from typing import NamedTuple

from sparklsh.arrays import Array

TILE = 16  # centres, or cells, that are scored at once
ROWS_AT_ONCE = 4  # that share each load of the anchors
WAVES = 3  # a row scouts its best cell, then scans the near ones, and then the rest in reach
PRODUCT_ROWS = 32  # whose scores for all cells stay in a core's own cache
FAR = 1e38  # the score of padding


class Tiles(NamedTuple):
    """A search's centres, listed cell by cell. All of it is read-only."""

    origin: Array  # (1, d)
    flips: Array  # (copies, d) of the sign hash
    anchors: Array  # (cells / 16, width / 2, 16) words of two 16-bit coordinates, negated
    anchor_step: float
    offsets: Array  # (cells,) added to the cells' scores; FAR for an empty cell
    first: Array  # (cells + 1,) each cell's first tile
    sizes: Array  # (cells,) how many centres each lists
    members: Array  # (tiles * 16,) centre numbers; -1 pads a cell's last tile
    terms: Array  # (tiles, 3, 16) a member's length, that squared plus its price, and its step
    codes: Array  # (tiles, bits / 4, 16) its signs, four to a byte
    rounded: Array  # (k, width) the centres from the origin, in whole steps
    centres: Array  # (k, d)
    prices: Array  # (k,)


class Widths(NamedTuple):
    """The fields of an `Assurance`. With no levels, rows search only as far as their reach."""

    floors: Array  # (levels,)
    slacks: Array  # (levels,)
    shortest: float
    longest: float
    least_price: float


class Chunk(NamedTuple):
    """Scratch space for the n rows that are searched together."""

    rounded: Array  # (n, width) from the origin, in whole steps, as 16-bit values
    pairs: Array  # (n, width / 2) the same memory, as words
    steps: Array  # (n,)
    tables: Array  # (n, bits * 4) for each four signs, the 16 sums that they can select
    units: Array  # (n,) turns a sum from the tables into twice a product with a unit vector
    leeways: Array  # (n,) the slack, in that unit
    lengths: Array  # (n,) from the origin
    reached: Array  # (n,) the highest score of a cell within the row's reach
    visitors: Array  # (WAVES, cells, n + 1) the rows that come to each cell
    counts: Array  # (WAVES, cells)
    centred: Array  # (width,) one row
    rotated: Array  # (bits,) one row
    products: Array  # (PRODUCT_ROWS, cells) the cells' scores; (n, cells) if rows may probe more
    hits: Array  # (capacity, 3) a row, a tile, and a bit for each member that it must score
    wanted: Array  # (16 capacity, 2) a row, and such a member's place
    values: Array  # (16 capacity,) their scores
