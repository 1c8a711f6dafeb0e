"""The executors' side of a pass: assign a partition's rows, audit a few, and tally."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sparklsh.arrays import Array, squared_norms
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.queries import Assignment, Mode, Query, Sampler
from sparklsh.assign.sums import Cuts, Halves, Sizes, WeightedStatistics
from sparklsh.model.families import Components
from sparklsh.model.rows.blocks import Block, batched, join_blocks
from sparklsh.model.rows.sums_by_key import Aggregates, SumsByKey
from sparklsh.search.hashing.content import rehash, uniforms

_AUDIT_STREAM = 1 << 20  # of a row's random numbers, clear of those that samplers use
_WORST_MISS_NATS = 20  # or one audited row could outweigh all the others
# What the misses may cost, in multiples of their allowed share: of the k-means cost; in nats a row.
_COST_REGRET, _NATS_REGRET = 0.4, 2.0
AUDITED_RANKS = 2  # a row's nearest centre, and the next, which that one must beat


class ExtraStatistics:
    """Gathers, beside the statistics, what a policy needs to revise the components."""

    ranks = 1  # how many of each row's nearest centres it must see
    sure = 1  # and how many of those at the target recall

    def result_bytes(self, components: Components) -> int:
        return 0

    def log_new(self, rows: Array) -> Array | None:
        """Each row's log weight for opening a component, if rows may."""
        return None

    def summed(self, block: Block, components: Components, found: Assignment) -> Block:
        """Return the block as the statistics should count it, with the same rows in order."""
        return block

    def observe(self, block: Block, components: Components, found: Assignment) -> SumsByKey:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Pass:
    sampler: Sampler
    mode: Mode
    salt: int
    extras: tuple[ExtraStatistics, ...] = ()
    audit_rate: float = 0.0
    audit_round: int = 0
    cuts: Cuts = Cuts()  # noqa: RUF009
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
        return (
            Halves(components, self.cuts)
            if self.mode == "nearest"
            else WeightedStatistics(components)
        )

    def _query(self, block: Block) -> Query:
        offers = (extra.log_new(block.rows) for extra in self.extras)
        return Query(
            block.rows,
            self.mode,
            draws=rehash(block.ids, self.salt),
            log_new=next((offer for offer in offers if offer is not None), None),
            ranks=max(
                [1 if self.cuts.axes is None else 2, *(extra.ranks for extra in self.extras)]
            ),
            sure=max([1, *(extra.sure for extra in self.extras)]),
        )

    def _observe(self, block: Block, found: Assignment) -> Aggregates:
        aggregates = {
            f"count {kind}": SumsByKey.total(count) for kind, count in found.counts.items()
        }
        values = found.costs if found.log_density is None else found.log_density
        assert values is not None
        aggregates["count rows"] = SumsByKey.total(len(block))
        aggregates["count weight"] = SumsByKey.total(block.weights.sum())
        aggregates["count objective"] = SumsByKey.total((block.weights * values).sum())
        if found.used and self.updates:
            codes, masses = map(np.concatenate, zip(*found.used, strict=True))
            aggregates["usage"] = SumsByKey(codes, masses[:, None])
        for place, extra in enumerate(self.extras):
            aggregates[f"probe {place}"] = extra.observe(block, self.sampler.components, found)
        return aggregates

    def _picked(self, block: Block, query: Query, found: Assignment) -> tuple[Block, Array]:
        """Distinct rows for the audit, and the sampler's answers for them."""
        assert query.draws is not None
        chances = uniforms(query.draws, _AUDIT_STREAM + self.audit_round)
        picks = np.flatnonzero(chances < self.audit_rate)
        picks = picks[np.unique(block.ids[picks], return_index=True)[1]]
        answers = found.labels if found.log_density is None else found.log_density
        return block.take(picks), answers[picks]

    def _audit(self, block: Block, answers: Array) -> Aggregates:
        """By distinct row: sightings, how much of its answer was found, the loss, and its unit."""
        ids, firsts = np.unique(block.ids, return_index=True)
        block, answers, components = block.take(firsts), answers[firsts], self.sampler.components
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
            "lessons": self.sampler.lessons(block, exact),
        }
