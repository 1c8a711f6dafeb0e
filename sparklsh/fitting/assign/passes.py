"""The executors' side of a pass: assign a partition's rows, audit a few, and tally."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, fresh, squared_norms
from sparklsh.components import Components
from sparklsh.components.statistics import Moments, RowSums, Statistics
from sparklsh.fitting.assign.recall import Audit
from sparklsh.fitting.rows.blocks import Block, batched, join_blocks
from sparklsh.fitting.rows.tallies import Tallies, Tally, TallyStream, narrowed
from sparklsh.hashing.content import rehash, uniforms
from sparklsh.samplers.base import Assignment, Mode, Query, Sampler
from sparklsh.samplers.buckets import pair_codes
from sparklsh.samplers.exact import ExactSampler

_AUDIT_STREAM = 1 << 20
_WORST_MISS_NATS = 20  # or one audited row could outweigh all the others
# What the misses may cost, in multiples of their allowed share: of the k-means cost; in nats a row.
_COST_REGRET, _NATS_REGRET = 0.4, 2.0


class Probe:
    """Gathers, beside the statistics, what a policy needs to revise the components."""

    ranks = 1  # how many of each row's nearest centres it must see

    def result_bytes(self, components: Components) -> int:
        return 0

    def log_new(self, rows: Array) -> Array | None:
        """Each row's log weight for opening a component, if rows may."""
        return None

    def observe(self, block: Block, components: Components, found: Assignment) -> Tally:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Pass:
    sampler: Sampler
    mode: Mode
    salt: int
    probes: tuple[Probe, ...] = ()
    audit_rate: float = 0.0
    audit_round: int = 0
    step: float = 0.0  # of the grid that the rows are on
    updates: bool = True  # otherwise it only counts the rows of each component

    def __call__(self, blocks: Iterable[Block]) -> Tallies:
        stream, audited = TallyStream(), []
        totals = (_ByLabel if self.mode == "nearest" or not self.updates else _ByShare)(self)
        ranks = max([1, *(probe.ranks for probe in self.probes)])
        for block in _joined(blocks, self.sampler.block_bytes):
            draws = rehash(block.ids, self.salt)
            offers = (probe.log_new(block.rows) for probe in self.probes)
            log_new = next((offer for offer in offers if offer is not None), None)
            query = Query(block.rows, self.mode, draws, log_new, block.keys, ranks)
            found = self.sampler.assign(query)
            stream.add(self._observe(block, found))
            totals.add(block, found)
            if self.audit_rate:
                chances = uniforms(draws, _AUDIT_STREAM + self.audit_round)
                picks = np.flatnonzero(chances < self.audit_rate)
                picks = picks[np.unique(block.ids[picks], return_index=True)[1]]
                answers = found.labels if found.log_density is None else found.log_density
                audited.append((block.take(picks), answers[picks]))
        if any(len(answers) for _, answers in audited):
            picked, given = zip(*audited, strict=True)
            stream.add(self._audit(join_blocks(list(picked)), np.concatenate(given)))
        return stream.merged() | totals.tallies()

    def _observe(self, block: Block, found: Assignment) -> Tallies:
        tallies = {f"count {kind}": Tally.total(count) for kind, count in found.counts.items()}
        tallies["count rows"] = Tally.total(len(block))
        if found.log_density is not None:
            tallies["count log density"] = Tally.total(block.weights @ found.log_density)
        if found.used and self.updates:
            codes, masses = map(np.concatenate, zip(*found.used, strict=True))
            tallies["usage"] = Tally(codes, masses[:, None])
        for place, probe in enumerate(self.probes):
            tallies[f"probe {place}"] = probe.observe(block, self.sampler.components, found)
        return tallies

    def _audit(self, block: Block, answers: Array) -> Tallies:
        """By distinct row: sightings, how much of its answer was found, the loss, and its unit."""
        ids, firsts = np.unique(block.ids, return_index=True)
        block, answers, components = block.take(firsts), answers[firsts], self.sampler.components
        query = Query(block.rows, "nearest" if self.mode == "nearest" else "soft")
        exact, ones = ExactSampler(components).assign(query), np.ones(len(block))
        if exact.log_density is None:
            given, least = (
                squared_norms(block.rows - components.means[labels].astype(np.float64))
                + components.search.prices[labels]
                for labels in (answers, exact.labels)
            )
            columns = given <= least, given - least, _COST_REGRET * least
        else:
            lost = np.maximum(exact.log_density - answers, 0)
            columns = np.exp(-lost), np.minimum(lost, _WORST_MISS_NATS), _NATS_REGRET * ones
        tallies = {"audit": Tally(ids, np.column_stack([ones, *columns]))}
        if block.keys is not None:
            tallies["exact usage"] = mass_by_pair(exact, block.keys)
        return tallies


class _ByLabel:
    """Each component's rows, weight and cost; and for an update, the sum of its rows."""

    def __init__(self, task: Pass) -> None:
        k, dimension = task.sampler.components.means.shape
        self._step, self._sizes = task.step, np.zeros((3, k))
        self._sums = RowSums(k, dimension) if task.updates else None

    def add(self, block: Block, found: Assignment) -> None:
        costs = block.weights * (0 if found.costs is None else found.costs)
        for total, values in zip(self._sizes, (1.0, block.weights, costs), strict=True):
            np.add.at(total, found.labels, np.asarray(values).view(fresh(total.dtype)))
        if self._sums is not None:
            self._sums.add(block.rows, found.labels, block.weights)

    def tallies(self) -> Tallies:
        sizes = Tally.nonzero_rows(self._sizes.T)
        if self._sums is None:
            return {"sizes": sizes}
        # In steps the sums are small integers: quick to send, and the same in any order.
        sums = narrowed(self._sums.table, sizes.keys, self._step)
        return {"sizes": sizes, "sums": Tally(sizes.keys, sums)}


class _ByShare:
    """Sufficient statistics, of each row's shares in the components."""

    def __init__(self, task: Pass) -> None:
        components = task.sampler.components
        self._statistics = Statistics(type(components), components.means)

    def add(self, block: Block, found: Assignment) -> None:
        shares = found.as_shares()
        weights = block.weights[shares.rows] * shares.values
        self._statistics.add(block.rows, shares.members, weights, shares.rows)

    def tallies(self) -> Tallies:
        return {"statistics": Tally.nonzero_rows(self._statistics.table)}


@dataclass(frozen=True, eq=False)
class PassResult:
    """The merged tallies of a `Pass`, as the driver reads them."""

    task: Pass
    components: Components  # those that the rows met, at full precision
    tallies: Tallies

    def count(self, kind: str) -> float:
        tally = self.tallies.get(f"count {kind}")
        return 0.0 if tally is None else float(tally.sums[0, 0])

    @property
    def rows(self) -> int:
        return int(self.count("rows"))

    @property
    def log_likelihood(self) -> float | None:
        return None if self.task.mode == "nearest" else self.count("log density")

    @property
    def cost(self) -> float:
        """The weighted sum of squared distances; per-component variances give it for any mode."""
        if "sizes" in self.tallies:
            return float(self.tallies["sizes"].sums[:, 2].sum())
        table = self.tallies["statistics"].sums if self.rows else np.zeros((1, 1))
        return float(table[:, -1].sum()) * self.components.dimension

    @property
    def sizes(self) -> Array:
        return self._by_label()[:, 0].astype(np.int64)

    @property
    def masses(self) -> Array:
        return self._by_label()[:, 1]

    @property
    def costs(self) -> Array:
        return self._by_label()[:, 2]

    def _by_label(self) -> Array:
        return self.tallies.get("sizes", Tally.empty(3)).dense(self.components.k)

    def moments(self) -> Moments:
        family, reference = type(self.components), self.components.means
        if self.task.mode != "nearest":
            table = self.tallies["statistics"].dense(len(reference))
            return Statistics(family, reference, table).moments()
        sums = self.tallies.get("sums", Tally.empty(reference.shape[1]))
        return Moments.of_sums(
            family, reference, self.masses, self.costs, sums.keys, sums.sums, self.task.step or 1
        )

    @property
    def audit(self) -> Audit:
        if "audit" not in self.tallies:
            return Audit()
        table = self.tallies["audit"].sums
        found, lost, unit = (table[:, 1:] / table[:, :1]).mean(axis=0)
        return Audit(float(found), float(lost / unit) if unit else 0.0)

    @property
    def usage(self) -> Tally | None:
        """By (bucket, component), the mass that all rows gave each listed pair."""
        return self.tallies.get("usage")

    @property
    def exact_usage(self) -> Tally | None:
        """The same from the exact answers of the audited rows."""
        return self.tallies.get("exact usage")

    def observed(self, kind: type[Probe]) -> Tally | None:
        """What a probe of this kind gathered; None if there was none, or there were no rows."""
        places = (n for n, probe in enumerate(self.task.probes) if isinstance(probe, kind))
        return self.tallies.get(f"probe {next(places, None)}")


def _joined(blocks: Iterable[Block], size: int) -> Iterator[Block]:
    """Blocks of at least this many bytes, unless joining them would unsort their keys."""
    for run in batched(blocks, size):
        block = join_blocks(run)
        yield from [block] if block.keys is None or (np.diff(block.keys) >= 0).all() else run


def mass_by_pair(found: Assignment, keys: Array) -> Tally:
    """Posterior mass, or the count of rows, by (bucket, component)."""
    shares = found.as_shares()
    return Tally.merge(
        [Tally(pair_codes(keys[shares.rows], shares.members), shares.values[:, None])]
    )
