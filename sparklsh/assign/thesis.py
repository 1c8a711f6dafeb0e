"""The thesis's two samplers draw from a posterior by hashing and rejection.

They follow the thesis as printed, and are references for low dimensions, not fast paths. Here r^2
is a row's squared distance from a component, scaled so that their joint is proportional to
exp(-r^2).
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparklsh.arrays import Array, ranges, spans, squared_norms, with_ones
from sparklsh.assign.decide import pick
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.planner import Planner, Request
from sparklsh.assign.queries import NEW, Assignment, Query, Sampler, concatenate
from sparklsh.errors import InputError, human_bytes
from sparklsh.model.families import Components, ExplicitComponents
from sparklsh.model.families.full import centred_maps
from sparklsh.search.hashing.content import combine, uniforms
from sparklsh.search.hashing.stable import StableHash, collision_distance, collision_probability

_MAX_SEPARATION = 0.01  # the thesis's analysis needs its alpha small
_MAX_HASH_BYTES = 256 << 20  # they are broadcast in each step
_MAX_ROUNDS = 24  # a row that is still rejected is drawn exactly sooner


def _separation(alpha: float) -> float:
    """Return the thesis's separation probability."""
    return min(alpha, _MAX_SEPARATION)


def _resolved_limit(name: str, k: int, dimension: int, alpha: float) -> float:
    """Return L = ln(k / alpha), the largest r^2 that the thesis heeds; or refuse the data."""
    limit = float(np.log(k / _separation(alpha)))
    if dimension / 2 > limit:
        raise InputError(
            f"sampler '{name}' is out of range at d={dimension}, k={k}: a row's own component has "
            f"r^2 near {dimension / 2:g}, beyond the {limit:.1f} that its hashes resolve. "
            "Use sampler 'auto'."
        )
    return limit


def _check_hash_size(name: str, size: float) -> None:
    if size > _MAX_HASH_BYTES:
        raise InputError(
            f"sampler '{name}' would broadcast {human_bytes(size)} of hashes; its limit is "
            f"{human_bytes(_MAX_HASH_BYTES)}. Use sampler 'auto', or a smaller k."
        )


def _sample_by_rejection(components: Components, query: Query, estimates: Array) -> Assignment:
    """Propose from (k, n) `estimates` of the log joint, and accept with exact / estimate.

    A rejected estimate becomes exact, so nothing is rejected twice. The draw follows the posterior
    wherever no estimate is too low. `log_density` holds the drawn component's log joint, a lower
    bound on the row's density.
    """
    assert query.draws is not None
    count = len(query.rows)
    result = Assignment(np.full(count, NEW), np.zeros(count), counts={"biased": 0})
    assert result.log_density is not None
    waiting = np.arange(count)
    padded = with_ones(query.rows)
    for attempt in range(1, _MAX_ROUNDS + 1):
        proposal = estimates if attempt == 1 else estimates.take(waiting, axis=1)
        if query.log_new is not None:
            proposal = np.vstack([proposal, query.log_new[waiting].astype(proposal.dtype)])
        odds = proposal - proposal.max(axis=0)
        np.exp(np.maximum(odds, -60, out=odds), out=odds)
        members = pick(odds, uniforms(query.draws[waiting], 2 * attempt))
        existing = members < components.k
        waiting, members = waiting[existing], members[existing]
        estimate = estimates[members, waiting]
        exact = components.pair_log_joint(padded, members, waiting)
        # An estimate that is too low loses the share 1 - estimate / exact of its draws.
        result.counts["biased"] += float(-np.expm1(np.minimum(estimate - exact, 0)).sum())
        accepted = np.log(uniforms(query.draws[waiting], 2 * attempt + 1)) < exact - estimate
        result.labels[waiting[accepted]] = members[accepted]
        result.log_density[waiting[accepted]] = exact[accepted]
        estimates[members, waiting] = exact
        waiting = waiting[~accepted]
        if not len(waiting):
            break
    _finish_exactly(components, query, result, waiting)
    return result


def _finish_exactly(
    components: Components, query: Query, result: Assignment, waiting: Array
) -> None:
    """Draw for the rows that ran out of retries, and score those that opened a component."""
    assert result.log_density is not None
    result.counts["fallback"] = len(waiting)
    unscored = np.flatnonzero(result.labels == NEW)
    if len(unscored):
        exact = ExactSampler(components).assign(query.take(unscored))
        result.log_density[unscored] = exact.log_density
        result.labels[waiting] = exact.labels[np.searchsorted(unscored, waiting)]


@dataclass(frozen=True, eq=False)
class CollisionSampler(Sampler):
    """Estimates densities from counts of hash collisions, as in the thesis's section 3.1."""

    components: Components
    hashes: Array  # (k, m, d + 1): x collides with the mean where floor(hash . [x, 1]) is zero
    log_estimates: Array  # (m + 1,) the thesis's log p' for each number of collisions
    log_scales: Array  # (k,) what turns p' into an estimate of the joint

    name = "collisions"

    @classmethod
    def build(
        cls, components: Components, alpha: float, rng: np.random.Generator
    ) -> "CollisionSampler":
        assert isinstance(components, ExplicitComponents)
        k, dimension = components.means.shape
        limit = _resolved_limit("collisions", k, dimension, alpha)
        count = int(np.ceil(limit**3))
        _check_hash_size("collisions", 8.0 * k * count * (dimension + 1))
        # One more coordinate holds the normalising factor, measured against the largest.
        normalisers = -0.5 * components.log_determinants()
        lifts = np.sqrt(normalisers.max() - normalisers)
        embed = np.zeros((k, dimension + 1, dimension + 1))
        embed[:, :-1] = centred_maps(components.whiteners(), components.means)
        embed[:, -1, -1] = -lifts
        functions = StableHash.draw(dimension + 1, k * count, limit**0.5, rng)
        hashes = functions.directions.T.reshape(k, count, -1) @ embed
        hashes[:, :, -1] += functions.offsets.reshape(k, count)
        shares = np.arange(count + 1) / count
        resolved = shares >= (1 - 0.5 / limit) * collision_probability(1.0)
        log_estimates = 1 - limit * np.where(resolved, collision_distance(shares) ** 2, 1)
        return cls(components, hashes, log_estimates, components.log_peaks + lifts**2)

    def assign(self, query: Query) -> Assignment:
        step = max(128, (1 << 20) // self.components.k)
        return concatenate([self._assign(query.take(s)) for s in spans(len(query.rows), step)])

    def _assign(self, query: Query) -> Assignment:
        collisions = np.empty((self.components.k, len(query.rows)), np.intp)
        for span in spans(len(query.rows), 64):
            tile = with_ones(query.rows[span].astype(np.float64))
            for component, hashes in enumerate(self.hashes):
                cells = tile @ hashes.T
                collisions[component, span] = ((cells >= 0) & (cells < 1)).sum(axis=1)
        estimates = self.log_estimates[collisions] + self.log_scales[:, None]
        return _sample_by_rejection(self.components, query, estimates)


@dataclass(frozen=True, eq=False)
class _HashTable:
    log_boost: float  # the level, less the log of the number of tables in it
    functions: StableHash
    cells: Array  # (k,) sorted cell codes
    members: Array  # (k,) the component in each


@dataclass(frozen=True, eq=False)
class TableSampler(Sampler):
    """Draws for k-means from levels of hash tables, as in the thesis's section 4.

    A row tries each table once, so its trials are independent and each is unbiased.
    """

    components: Components
    points: Array  # (k, d + 1) embedded centres: the joint is proportional to exp(-r^2)
    width: float
    tables: tuple[_HashTable, ...]

    name = "tables"

    @classmethod
    def build(
        cls, components: Components, alpha: float, rng: np.random.Generator
    ) -> "TableSampler":
        k, dimension = components.means.shape
        limit = _resolved_limit("tables", k, dimension, alpha)
        levels = 1 + int(np.ceil(-np.log(_separation(alpha))))
        per_level = int(np.ceil(np.exp(0.39 * limit)))
        _check_hash_size("tables", 12.0 * levels * per_level * k)
        lifts = np.sqrt(components.log_peaks.max() - components.log_peaks)
        points = np.column_stack([components.means / np.sqrt(2 * components.covariances[0]), lifts])
        width = 2 * limit**0.5
        tables = []
        for level in range(levels):
            # Half the thesis's length: at full length many rows meet no centre at all.
            length = max(1, round(0.5 * (limit - level) / -math.log(collision_probability(0.5))))
            for _ in range(per_level):
                functions = StableHash.draw(dimension + 1, length, width, rng)
                cells = combine(functions(points))
                order = np.argsort(cells).astype(np.int32)
                tables.append(_HashTable(level - np.log(per_level), functions, cells[order], order))
        return cls(components, points, width, tuple(tables))

    def assign(self, query: Query) -> Assignment:
        step = max(128, (1 << 22) // self.components.k)
        return concatenate([self._assign(query.take(s)) for s in spans(len(query.rows), step)])

    def _assign(self, query: Query) -> Assignment:
        assert query.draws is not None
        count = len(query.rows)
        log_scale = self.components.log_peaks.max()
        scaled = query.rows / np.sqrt(2 * self.components.covariances[0])
        rows = np.column_stack([scaled, np.zeros(count)])
        log_new = np.full(count, -np.inf) if query.log_new is None else query.log_new - log_scale
        result = Assignment(np.full(count, NEW), np.zeros(count), counts={"biased": 0})
        assert result.log_density is not None
        waiting = np.arange(count)
        for number, table in enumerate(self.tables):
            owners, members, squares, chances = self._cell_members(table, rows[waiting])
            opening = np.exp(np.minimum(log_new[waiting] + table.log_boost, 50))
            inside = np.bincount(owners, chances, len(waiting))
            total = inside + opening
            # Chances that add up to more than one are scaled down, which biases the draw.
            scale = np.maximum(total, 1)
            result.counts["biased"] += float((inside * (1 / scale - 1 / scale**2)).sum())
            target = uniforms(query.draws[waiting], 2 + number) * scale
            accepted = target < inside
            before = (np.cumsum(inside) - inside)[accepted]
            pairs = np.searchsorted(np.cumsum(chances), before + target[accepted])
            pairs = pairs.clip(max=len(chances) - 1)
            result.labels[waiting[accepted]] = members[pairs]
            result.log_density[waiting[accepted]] = log_scale - squares[pairs]
            waiting = waiting[target >= total]
            if not len(waiting):
                break
        _finish_exactly(self.components, query, result, waiting)
        return result

    def _cell_members(self, table: _HashTable, rows: Array) -> tuple[Array, Array, Array, Array]:
        """Return the row, member, r^2 and chance of acceptance for each member of a row's cell."""
        cells = combine(table.functions(rows))
        starts = np.searchsorted(table.cells, cells)
        sizes = np.searchsorted(table.cells, cells, side="right") - starts
        owners = np.repeat(np.arange(len(rows)), sizes)
        members = table.members[ranges(starts, sizes)]
        squares = squared_norms(rows[owners] - self.points[members])
        chances = collision_probability(squares**0.5 / self.width)
        log_met = len(table.functions.offsets) * np.log(chances)
        return owners, members, squares, np.exp(table.log_boost - squares - log_met)


@dataclass(eq=False)
class _DrawingPlanner(Planner):
    """Plans a sampler that can only draw. The steps that finish its fit are exact."""

    builds: ClassVar[type[CollisionSampler | TableSampler]]

    def sampler(self, request: Request) -> Sampler:
        if request.step.mode != "sample":
            return super().sampler(request)
        rng = request.training.generator("hashes", request.step.iteration)
        return self.builds.build(request.components, request.training.settings.alpha, rng)


class CollisionPlanner(_DrawingPlanner):
    builds = CollisionSampler


class TablePlanner(_DrawingPlanner):
    builds = TableSampler
