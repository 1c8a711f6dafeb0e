"""Run the E step on an executor: assign a partition's rows, audit a few, and add up the rest."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Assignment, Mode, Query, Sampler
from sparklsh.assign.sums import HalfSums, Sizes, WeightedStatistics
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block, batched, join_blocks
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.search.hashing.content import rehash, uniforms

_AUDIT_STREAM = 1 << 20  # the audit's stream of a row's random numbers, clear of the samplers'
_WORST_MISS_NATS = 20  # a miss counts at most this, or one row could outweigh all the others
# If a share s of the answers may be missed, the misses may cost 0.4 s of the k-means cost, or 2 s
# nats a row. Dearer misses tighten the next plan. Without that, k-means on many separated
# clusters ended 2% higher.
_COST_REGRET, _NATS_REGRET = 0.4, 2.0
AUDITED_RANKS = 2  # a row's nearest centre, and the next, which that one must beat


class ExtraStatistics:
    """Gathers, beside the statistics, what a policy needs to revise the components."""

    ranks = 1  # how many of each row's nearest centres it must see
    recalled_ranks = 1  # and how many of those at the target recall

    def result_bytes(self, components: Components) -> int:
        """Return about how many bytes these statistics add to a task's result."""
        return 0

    def log_new(self, rows: Array) -> Array | None:
        """Return each row's (n,) log weight for opening a component, or None if none may."""
        return None

    def summed(self, block: Block, components: Components, found: Assignment) -> Block:
        """Return the block as the statistics should count it, with the same rows in order."""
        return block

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        """Return a block's statistics. `PassResult.observed` gives them merged."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Pass:
    """Turns a partition's blocks into aggregates. The driver sends one of these for each step."""

    sampler: Sampler
    mode: Mode
    salt: int  # seeds the rows' random numbers
    extras: tuple[ExtraStatistics, ...] = ()
    audit_rate: float = 0.0  # each distinct row's chance of being audited
    audit_round: int = 0  # each round audits other rows
    quantum: float = 0.0  # k-means sums rows in multiples of this; with 0, in floats
    axes: Array | None = None  # (k, d) bytes; k-means sums each cluster's two sides apart
    updates: bool = True  # otherwise it only counts the rows of each component

    def __call__(self, blocks: Iterable[Block]) -> Iterator[Aggregates]:
        totals = self._totals()
        audited = []
        for block in map(join_blocks, batched(blocks, self.sampler.block_bytes)):
            query = self._query(block)
            found = self.sampler.assign(query)
            yield self._observe(block, found)
            summed = block
            for extra in self.extras:
                summed = extra.summed(summed, self.sampler.components, found)
            yield from totals.add(summed, found)
            if self.audit_rate:
                audited.append(self._picked(block, query, found))
        yield from totals.aggregates()
        if any(len(answers) for _, answers in audited):
            picked, given = zip(*audited, strict=True)
            yield self._audit(join_blocks(list(picked)), np.concatenate(given))

    def _totals(self) -> Sizes | WeightedStatistics:
        components = self.sampler.components
        if not self.updates:
            return Sizes(components)
        if self.mode == "nearest":
            return HalfSums(components, self.quantum, self.axes)
        return WeightedStatistics(components)

    def _query(self, block: Block) -> Query:
        ranks = 1 if self.axes is None else 2  # the second tells what a centre is worth
        recalled_ranks = 1
        log_new = None
        for extra in self.extras:
            ranks = max(ranks, extra.ranks)
            recalled_ranks = max(recalled_ranks, extra.recalled_ranks)
            if log_new is None:
                log_new = extra.log_new(block.rows)
        draws = rehash(block.ids, self.salt)
        return Query(
            block.rows, self.mode, draws, log_new, ranks=ranks, recalled_ranks=recalled_ranks
        )

    def _observe(self, block: Block, found: Assignment) -> Aggregates:
        """Return a block's counts, its use of shortlists, and the extra statistics."""
        values = found.costs if found.log_density is None else found.log_density
        assert values is not None
        counts = found.counts | {
            "rows": len(block),
            "weight": block.weights.sum(),
            "objective": (block.weights * values).sum(),
        }
        aggregates = {f"count {kind}": SumsByKey.total(count) for kind, count in counts.items()}
        if found.used and self.updates:
            codes, masses = map(np.concatenate, zip(*found.used, strict=True))
            aggregates["usage"] = SumsByKey(codes, masses[:, None])
        for place, extra in enumerate(self.extras):
            aggregates[f"extra {place}"] = extra.observe(block, self.sampler.components, found)
        return aggregates

    def _picked(self, block: Block, query: Query, found: Assignment) -> tuple[Block, Array]:
        """Return some distinct rows for the audit, and the sampler's answers for them."""
        assert query.draws is not None
        chances = uniforms(query.draws, _AUDIT_STREAM + self.audit_round)
        picks = np.flatnonzero(chances < self.audit_rate)
        picks = picks[np.unique(block.ids[picks], return_index=True)[1]]
        answers = found.labels if found.log_density is None else found.log_density
        return block.take(picks), answers[picks]

    def _audit(self, block: Block, answers: Array) -> Aggregates:
        """Compare the sampler's answers, labels or log densities, with the exact ones.

        The aggregate "audit" has four columns for each distinct row: the times that it was seen,
        the share of its answer that was found, the loss, and the unit of that loss.
        """
        ids, firsts = np.unique(block.ids, return_index=True)
        block, answers = block.take(firsts), answers[firsts]
        components = self.sampler.components
        mode: Mode = "nearest" if self.mode == "nearest" else "soft"
        exact = ExactSampler(components).assign(Query(block.rows, mode, ranks=AUDITED_RANKS))
        ones = np.ones(len(block))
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
        return {
            "audit": SumsByKey(ids, np.column_stack([ones, *columns])),
            "feedback": self.sampler.feedback(block, exact),
        }
