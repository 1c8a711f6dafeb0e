"""Find the very nearest rows in some groups of rows, by matrix products.

With all rows in the groups this is the exact search. With inverted lists it stands in for the
kernel: where there is no Numba, and where bytes cannot tell a query's neighbours apart.
"""

from collections.abc import Iterable

import numpy as np

from sparklsh.arrays import Array, spans, squared_norms
from sparklsh.pairs.neighbours.distinct import DistinctRows
from sparklsh.pairs.neighbours.lists import Pairs, places_in_lists
from sparklsh.pairs.neighbours.router import Router

STRIPE = 1024  # rows of the reference in one product
_TILE_SCORES = 1 << 18  # this many stay in a core's cache
_FLOAT32_RANGE = 1e20  # squared lengths within this factor of one leave products their precision
_WAITING_LISTS = 2  # hits wait until they would fill the lists so many times, and are then sorted


def nearest_in_groups(
    reference: DistinctRows,
    router: Router,
    vectors: Array,
    groups: Iterable[tuple[Array, Array]],
    count: int,
    precise: bool = False,
) -> Pairs:
    """Return the `count` nearest labels of each of (n, d) vectors.

    A group is some of those queries, and the labels that they must meet. A product gives only a
    lower bound on a squared distance, and the pairs whose bound is low enough are measured.
    Products in float32 give looser bounds, so they serve only where neighbours lie far apart.
    """
    centred = vectors - router.origin
    lengths = squared_norms(centred)
    may_narrow = router.cells.by_direction and not precise and _suit_float32(lengths)
    narrow = centred.astype(np.float32) if may_narrow else centred
    best = _Best(reference, vectors, count)
    for visitors, members in groups:
        for stripe in spans(len(members), max(STRIPE, 2 * count)):
            labels = members[stripe]
            table = reference.vectors(labels) - router.origin
            squares = squared_norms(table)
            left = narrow if _suit_float32(squares) else centred
            right = -2 * table.T.astype(left.dtype, copy=False)
            rounding = (8 + vectors.shape[1]) * float(np.finfo(left.dtype).eps)
            for span in spans(len(visitors), _TILE_SCORES // len(labels)):
                queries = visitors[span]
                least = left[queries] @ right  # the bounds, but for the queries' own lengths
                least += ((1 - rounding) * squares).astype(left.dtype)

                new = np.flatnonzero(np.isinf(best.bars[queries]))
                if len(new) and len(labels) >= count:
                    most = least[new] + 2 * rounding * squares
                    best.set_bars(queries[new], most + (1 + rounding) * lengths[queries[new], None])

                limits = (1 + rounding) * best.bars[queries] - (1 - rounding) * lengths[queries]
                limits = np.minimum(limits, np.finfo(left.dtype).max).astype(left.dtype)
                rows, columns = np.divmod(np.flatnonzero(least <= limits[:, None]), len(labels))
                best.add(queries[rows], labels[columns])
    return best.sorted()


class _Best:
    """Keeps each query's nearest labels so far, and the squared distance that another must beat."""

    def __init__(self, reference: DistinctRows, vectors: Array, count: int) -> None:
        self.bars = np.full(len(vectors), np.inf)
        self._reference, self._vectors, self._count = reference, vectors, count
        self._parts: list[Pairs] = []
        self._unsorted = 0

    def set_bars(self, queries: Array, upper_bounds: Array) -> None:
        """Give m queries their first bars, from (m, labels) bounds on their squared distances."""
        last = np.partition(upper_bounds, self._count - 1, axis=1)[:, self._count - 1]
        self.bars[queries] = last + self._reference.radii(np.zeros(1)) ** 2

    def add(self, queries: Array, labels: Array) -> None:
        self._parts.append(self._reference.measured(self._vectors, queries, labels))
        self._unsorted += len(queries)
        if self._unsorted > _WAITING_LISTS * self._count * len(self._vectors):
            best = self.sorted()
            last = best.take(places_in_lists(best.queries) == self._count - 1)
            self.bars[last.queries] = self._reference.radii(last.distances) ** 2

    def sorted(self) -> Pairs:
        self._parts = [self._reference.nearest(Pairs.joined(self._parts), self._count)]
        self._unsorted = 0
        return self._parts[0]


def _suit_float32(squares: Array) -> bool:
    return bool(squares.min() > 1 / _FLOAT32_RANGE and squares.max() < _FLOAT32_RANGE)
