"""The `tables` sampler (thesis section 4): k-means draws from levels of hash tables."""

import math
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, ranges, spans, squared_norms
from sparklsh.assign.queries import NEW, Assignment, Query, Sampler, concatenate
from sparklsh.assign.thesis.reference import check_hash_size, reach, separation
from sparklsh.assign.thesis.rejection import finish_exactly
from sparklsh.model.families import Components
from sparklsh.search.hashing.content import combine, uniforms
from sparklsh.search.hashing.stable import StableHash, collision_probability


@dataclass(frozen=True, eq=False)
class _Table:
    log_boost: float  # the level, less the log of the number of tables in it
    functions: StableHash
    cells: Array  # (k,) sorted cell codes
    members: Array  # (k,) the component in each


@dataclass(frozen=True, eq=False)
class TableSampler(Sampler):
    """A row tries each table once, so its trials are independent and each is unbiased."""

    components: Components
    points: Array  # (k, d + 1) embedded centres: the joint is proportional to exp(-r^2)
    width: float
    tables: tuple[_Table, ...]

    name = "tables"

    @classmethod
    def build(
        cls, components: Components, alpha: float, rng: np.random.Generator
    ) -> "TableSampler":
        k, dimension = components.means.shape
        limit = reach("tables", k, dimension, alpha)
        levels = 1 + int(np.ceil(-np.log(separation(alpha))))
        per_level = int(np.ceil(np.exp(0.39 * limit)))
        check_hash_size("tables", 12.0 * levels * per_level * k)
        lifts = np.sqrt(components.log_peaks.max() - components.log_peaks)
        points = np.column_stack([components.means / np.sqrt(2 * components.covariances[0]), lifts])
        width, tables = 2 * limit**0.5, []
        for level in range(levels):
            # Half the thesis's length: at full length many rows meet no centre at all.
            length = max(1, round(0.5 * (limit - level) / -math.log(collision_probability(0.5))))
            for _ in range(per_level):
                functions = StableHash.draw(dimension + 1, length, width, rng)
                cells = combine(functions(points))
                order = np.argsort(cells).astype(np.int32)
                tables.append(_Table(level - np.log(per_level), functions, cells[order], order))
        return cls(components, points, width, tuple(tables))

    def assign(self, query: Query) -> Assignment:
        step = max(128, (1 << 22) // self.components.k)
        return concatenate([self._assign(query.take(s)) for s in spans(len(query.rows), step)])

    def _assign(self, query: Query) -> Assignment:
        assert query.draws is not None
        count, log_scale = len(query.rows), self.components.log_peaks.max()
        rows = np.column_stack(
            [query.rows / np.sqrt(2 * self.components.covariances[0]), np.zeros(count)]
        )
        log_new = np.full(count, -np.inf) if query.log_new is None else query.log_new - log_scale
        result = Assignment(np.full(count, NEW), np.zeros(count), counts={"biased": 0})
        assert result.log_density is not None
        waiting = np.arange(count)
        for number, table in enumerate(self.tables):
            owners, members, squares, chances = self._cell_members(table, rows[waiting])
            opening = np.exp(np.minimum(log_new[waiting] + table.log_boost, 50))
            inside = np.bincount(owners, chances, len(waiting))
            total = inside + opening
            result.counts["biased"] += float(
                (inside * (1 / np.maximum(total, 1) - 1 / np.maximum(total, 1) ** 2)).sum()
            )
            target = uniforms(query.draws[waiting], 2 + number) * np.maximum(total, 1)
            accepted = target < inside
            before = (np.cumsum(inside) - inside)[accepted]
            pairs = np.searchsorted(np.cumsum(chances), before + target[accepted])
            pairs = pairs.clip(max=len(chances) - 1)
            result.labels[waiting[accepted]] = members[pairs]
            result.log_density[waiting[accepted]] = log_scale - squares[pairs]
            waiting = waiting[target >= total]
            if not len(waiting):
                break
        finish_exactly(self.components, query, result, waiting)
        return result

    def _cell_members(self, table: _Table, rows: Array) -> tuple[Array, Array, Array, Array]:
        """For every member of every row's cell: the row, the member, r^2 and the acceptance."""
        cells = combine(table.functions(rows))
        starts = np.searchsorted(table.cells, cells)
        sizes = np.searchsorted(table.cells, cells, side="right") - starts
        owners, members = (
            np.repeat(np.arange(len(rows)), sizes),
            table.members[ranges(starts, sizes)],
        )
        squares = squared_norms(rows[owners] - self.points[members])
        log_met = len(table.functions.offsets) * np.log(
            collision_probability(squares**0.5 / self.width)
        )
        return owners, members, squares, np.exp(table.log_boost - squares - log_met)
