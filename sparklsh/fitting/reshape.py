"""One round of changing k under the Dirichlet process: deaths, merges, splits and births."""

from dataclasses import dataclass, field

import numpy as np

from sparklsh.arrays import Array, match_pairs
from sparklsh.components import Components
from sparklsh.components.base import LOG_2PI
from sparklsh.fitting import births, splits
from sparklsh.fitting.blocks import Block
from sparklsh.fitting.edits import Edit, merged
from sparklsh.fitting.evidence import Prior, judge_neighbours
from sparklsh.fitting.tallies import Tallies
from sparklsh.samplers.base import NEW, Assignment

_QUIET_ROUNDS = 3  # the split axes need this many passes to find their directions
_GROWING_ROUNDS = 16


@dataclass(frozen=True, eq=False)
class DirichletProbe:
    axes: Array
    centre: Array  # (d,) with `variances`, the prior predictive density of a new component
    variances: Array
    log_odds: float  # log(alpha / n)
    salt: int

    @property
    def result_bytes(self) -> int:
        return self.axes.nbytes + 8 * splits.BINS * len(self.axes) + (1 << 20)

    def log_new(self, rows: Array) -> Array:
        distances = np.square(rows - self.centre.astype(rows.dtype)) @ (1 / self.variances)
        return self.log_odds - 0.5 * (distances + (np.log(self.variances) + LOG_2PI).sum())

    def observe(self, block: Block, components: Components, found: Assignment) -> Tallies:
        assert found.log_density is not None
        asking = np.flatnonzero(found.labels == NEW)
        merits = self.log_new(block.rows[asking]) - found.log_density[asking]
        profiles = splits.profile_rows(block, components.means, self.axes, found.as_shares())
        return births.requests(block, asking, merits, self.salt) | {"profiles": profiles}


@dataclass(eq=False)
class Reshaper:
    """What the moves remember from one iteration to the next."""

    axes: Array
    ages: Array  # (k,) rounds since each component was split or born
    sizes: list[int] = field(default_factory=list)  # k after each round that changed it
    rounds: int = 0
    quiet: int = 0
    capped: bool = False

    @classmethod
    def starting(cls, components: Components, rng: np.random.Generator) -> "Reshaper":
        return cls(splits.random_axes(components, rng), np.full(components.k, _QUIET_ROUNDS))

    @property
    def settled(self) -> bool:
        return self.quiet >= _QUIET_ROUNDS

    def probe(self, components: Components, prior: Prior, salt: int) -> DirichletProbe:
        centre = components.weights @ components.means
        variances = components.weights @ (components.variances() + (components.means - centre) ** 2)
        return DirichletProbe(
            self.axes, centre, 2 * variances, np.log(prior.alpha / prior.rows), salt
        )

    def reshape(
        self,
        pruned: Edit,
        tallies: Tallies,
        prior: Prior,
        *,
        total_weight: float,
        most: int,
        join_modes: bool,
        floor: float,
        rng: np.random.Generator,
    ) -> Edit:
        """Go on from the update that dropped the dead. k grows no further than `most`."""
        components = pruned.components
        alive = np.flatnonzero(pruned.successors >= 0)
        alive = alive[np.argsort(pruned.successors[alive])]
        table = tallies["profiles"].dense(len(pruned.successors))
        profiles = splits.Profiles.of(self.axes[alive], table[alive])
        verdicts = judge_neighbours(components, prior, join_modes, rng)
        # Halves get time to split again, or a row of clusters would never come apart.
        ages = self.ages[alive] + 1
        same = verdicts.same & (
            np.minimum(ages[verdicts.first], ages[verdicts.second]) >= _QUIET_ROUNDS
        )
        first, second = verdicts.first[same], verdicts.second[same]
        chosen = match_pairs(first, second, verdicts.margin[same])
        changed = np.concatenate([first[chosen], second[chosen]])
        edit = Edit.none(components)
        # A k that keeps coming back means that merges are undoing the growth.
        if self.rounds < _GROWING_ROUNDS and len(self.sizes) - len(set(self.sizes)) < 2:
            room = max(0, most - components.k + len(chosen))
            parents, line = splits.find_splits(components, profiles, prior, barred=changed)
            weights, means = births.dirichlet_births(components, tallies["births"], total_weight)
            self.capped = len(parents) + len(means) > room
            parents, spare = parents[:room], max(0, room - len(parents))
            if len(parents):
                edit = splits.split(components, parents, line, profiles)
            if len(means[:spare]):
                edit = edit.then(births.born(edit.components, weights[:spare], means[:spare]))
            changed = np.concatenate([changed, parents])
            ages[parents] = 0
        moved = len(chosen) or edit.components.k > components.k
        edit = edit.then(merged(edit.components, first[chosen], second[chosen], floor))
        self.axes = splits.random_axes(edit.components, rng)
        steady = np.setdiff1d(np.arange(components.k), changed)
        self.axes[edit.successors[steady]] = profiles.next_axes()[steady]
        self.ages = np.zeros(edit.components.k, np.int64)
        self.ages[edit.successors] = ages
        self.rounds += 1
        self.quiet = 0 if moved else self.quiet + 1
        if moved:
            self.sizes.append(edit.components.k)
        return pruned.then(edit)
