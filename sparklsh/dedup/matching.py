"""Matching rows against others with smaller ids: in a shard's cells, or against all for the audit.

Rows keep their own precision, and their ids travel as ranks in `Block.keys`.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparklsh.arrays import Array, order_by, runs, spans, squared_norms
from sparklsh.dedup.routing import Router, within
from sparklsh.dedup.screen import SignScreen
from sparklsh.kernels import tuned
from sparklsh.kernels.layout import TILE
from sparklsh.rows.blocks import Block, join_blocks, unit_rows
from sparklsh.rows.tallies import Tallies, Tally
from sparklsh.search.cells import Cells

NONE = np.iinfo(np.int64).max
_ROUNDING = 2e-6  # of a float32 cosine, times the root of d; within it, float64 decides
_EQUAL = 1e-12  # so that copies pass a threshold of 1
_TILE_VISITORS = 256
_TILE_RESIDENTS = 2048  # a row that has found a match looks at no further tile of a cell
_TILE_PROBES, _TILE_ROWS = 512, 2048


def directions(block: Block) -> Array:
    """(n, d) float32 unit rows."""
    with np.errstate(over="ignore", under="ignore"):
        squares = squared_norms(block.rows)
    if ((squares > 1e-30) & (squares < 1e30)).all():
        return (block.rows / np.sqrt(squares)[:, None]).astype(np.float32, copy=False)
    return unit_rows(block.rows).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Matches:
    ranks: Array  # (m,) rows that have a duplicate
    firsts: Array  # (m,) the smallest rank among the duplicates found
    similarities: Array  # (m,) the cosine with that one
    best: Array  # (m,) the largest cosine seen


class Shard:
    """The rows that live in some cells, by cell and then by rank. Of copies, only the first."""

    def __init__(
        self, residents: Iterable[Block], cells: Cells, threshold: float, screen: SignScreen | None
    ) -> None:
        self.cells, self.threshold = cells, threshold
        self._screen = screen if screen and tuned("collisions") else None
        self._codes: dict[int, Array] = {}
        self._cells: dict[int, list[Block]] = {}
        for block in residents:
            homes = cells.homes(directions(block))
            order = order_by(homes)
            for cell, run in runs(homes[order]):
                self._cells.setdefault(cell, []).append(_first_copies(block.take(order[run])))
        for cell, parts in self._cells.items():
            whole = _first_copies(join_blocks(parts))
            assert whole.keys is not None
            self._cells[cell] = [whole.take(np.argsort(whole.keys))]
            if self._screen:
                self._codes[cell] = self._screen.tiled_codes(directions(self._cells[cell][0]))

    def match(self, visitors: Block) -> Matches:
        """The visitors are as `Router.send` gives them."""
        assert visitors.keys is not None
        visitors = visitors.take(np.argsort(visitors.keys))
        units, ranks = directions(visitors), visitors.keys
        assert ranks is not None
        tiles, screen = list(spans(len(units), _TILE_ROWS)), self._screen
        codes = np.vstack([screen.codes(units[s]) for s in tiles]) if screen else units[:, :0]
        reached = [within(self.cells.scores(units[s]), visitors.weights[s]) for s in tiles]
        visits = sparse.vstack(reached, "csr").tocsc()
        found = Matches(ranks, np.full(len(ranks), NONE), *np.full((2, len(ranks)), -1.0))
        for cell, (residents,) in self._cells.items():
            waiting = visits.indices[visits.indptr[cell] : visits.indptr[cell + 1]]
            for span in spans(len(residents), _TILE_RESIDENTS):
                tile = residents.take(span)
                assert tile.keys is not None
                waiting = waiting[ranks[waiting] > tile.keys[0]]
                if not len(waiting):
                    break
                hopeful = np.arange(len(waiting))
                if screen:
                    tiled = self._codes[cell][span.start // TILE :]
                    earlier = np.searchsorted(tile.keys, ranks[waiting])
                    hopeful = hopeful[screen.passes(codes.take(waiting, axis=0), tiled, earlier)]
                if len(hopeful):
                    theirs, parts = directions(tile), spans(len(hopeful), _TILE_VISITORS)
                    groups = (waiting[hopeful[part]] for part in parts)
                    matched = [self._match(visitors, units, p, tile, theirs, found) for p in groups]
                    waiting = np.delete(waiting, hopeful[np.concatenate(matched)])
        kept = found.firsts != NONE
        return Matches(*(values[kept] for values in vars(found).values()))

    def _match(
        self,
        visitors: Block,
        units: Array,
        picks: Array,
        tile: Block,
        theirs: Array,
        found: Matches,
    ) -> Array:
        """Record matches of some visitors, in order of rank; and say which of them have one."""
        assert tile.keys is not None
        ranks, margin = found.ranks[picks], _ROUNDING * units.shape[1] ** 0.5
        always, earlier = np.searchsorted(tile.keys, ranks[[0, -1]])
        cosines = units.take(picks, axis=0) @ theirs[:earlier].T
        cosines[:, always:][tile.keys[always:earlier] >= ranks[:, None]] = -2
        best, matched = cosines.max(axis=1), np.zeros(len(picks), bool)
        hopeful = np.flatnonzero(best >= self.threshold - margin)
        while len(hopeful):
            places = (cosines[hopeful] >= self.threshold - margin).argmax(axis=1)
            pairs = unit_rows(visitors.rows[picks[hopeful]]), unit_rows(tile.rows[places])
            exact = np.einsum("nd,nd->n", *pairs)
            holds = exact >= self.threshold - _EQUAL
            better = holds & (tile.keys[places] < found.firsts[picks[hopeful]])
            rows = picks[hopeful[better]]
            found.firsts[rows], found.similarities[rows] = tile.keys[places[better]], exact[better]
            matched[hopeful[holds]], cosines[hopeful, places] = True, -2
            hopeful = hopeful[~holds]
            hopeful = hopeful[cosines[hopeful].max(axis=1, initial=-2) >= self.threshold - margin]
        found.best[picks[matched]] = np.maximum(found.best[picks[matched]], best[matched])
        return matched


def _first_copies(block: Block) -> Block:
    assert block.keys is not None
    order = np.lexsort((block.keys, block.ids))
    later = np.append(False, np.diff(block.ids[order]) == 0)
    return block.take(order[~later]) if later.any() else block


@dataclass(frozen=True, eq=False)
class ExactSearch:
    """For each probe and cell, whether a row with a smaller rank there is its duplicate."""

    probes: Array  # (m, d) unit rows, in order of rank
    ranks: Array
    router: Router
    threshold: float

    def __call__(self, blocks: Iterable[Block]) -> Iterable[Tallies]:
        margin = _ROUNDING * self.probes.shape[1] ** 0.5
        # At a threshold of 1 the margin must let copies through; elsewhere it keeps doubts out.
        bar = min(self.threshold + margin, 1 - margin)
        for block in blocks:
            block = _first_copies(block)
            assert block.keys is not None
            order = np.argsort(block.keys)
            units, keys, pairs = directions(block.take(order)), block.keys[order], []
            for some in spans(len(self.probes), _TILE_PROBES):
                for span in spans(int(np.searchsorted(keys, self.ranks[some][-1])), _TILE_ROWS):
                    cosines = self.probes[some] @ units[span].T
                    close = np.flatnonzero(cosines.max(axis=1) >= bar)
                    hits = (cosines[close] >= bar) & (keys[span] < self.ranks[some][close, None])
                    probes, rows = np.nonzero(hits)
                    pairs.append((some.start + close[probes], span.start + rows))
            if pairs and len((found := np.hstack(pairs))[0]):
                rows, places = np.unique(found[1], return_inverse=True)
                codes = (
                    found[0] * len(self.router.cells) + self.router.cells.homes(units[rows])[places]
                )
                yield {"pairs": Tally.merge([Tally(codes, np.ones((len(codes), 1)))])}
