"""Counting the Gaussian modes of the driver's sample.

Splits alone cannot find clusters that tile a region evenly, so the search comes down from too
many components: it doubles k to find the scale, starts at twice that, and merges.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from sparklsh import costs
from sparklsh.arrays import match_pairs
from sparklsh.assign.assigner import Assigner
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.planner import Step
from sparklsh.assign.queries import Query
from sparklsh.fit.choose_k.evidence import APART, Prior, Verdicts, judge_neighbours
from sparklsh.fit.kmeans.seeding import lloyd, seed_centres
from sparklsh.fit.mixture import loop
from sparklsh.fit.mixture.m_step import update_pruning
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.renumbering import Renumbering, merged
from sparklsh.fit.mixture.schedule import MixtureSchedule
from sparklsh.model.families import Centres, Summable
from sparklsh.model.families.statistics import Moments, from_labels
from sparklsh.model.settings import Settings
from sparklsh.model.training import Training
from sparklsh.search.hashing.content import generator
from sparklsh.search.nearest import NearestSearch

_SETTLED_NATS = 2e-4  # gain a row at which EM is taken to have converged
_SINGLE_TRIALS = 3  # that may fail in a row; the likeliest pairs go first
_JUDGING_ROWS = 12_288  # tell apart scores of k and 2k
FEW_COMPONENTS = 256  # so many can afford EM to convergence on the driver


@dataclass(frozen=True, eq=False)
class Scored:
    components: Summable
    score: float  # log-likelihood, less the price of the components


@dataclass(eq=False)
class _Pruning(Policy):
    """EM in which components may die, and shapes need much evidence."""

    prior: Prior

    def is_deciding(self, training: Training, iteration: int) -> bool:
        return True

    def update(self, training: Training, moments: Moments, step: Step) -> Renumbering:
        shape_rows = self.prior.shape_rows(moments.family)
        return update_pruning(moments, training.floor, self.prior.rows, shape_rows)


class ModeSearch:
    def __init__(self, training: Training, settings: Settings) -> None:
        self.sample, self.floor = training.sample, training.floor
        # The search needs posteriors, which the samplers that only draw cannot give.
        self.settings = replace(settings, sampler="auto") if settings.only_draws else settings
        self.training = training.on_sample(self.settings)
        self.prior = Prior(len(self.sample), self.sample.rows.shape[1], settings.alpha)
        self.rng = generator(settings.seed, "search")
        self.spent_ns = 0.0

    def relax(self, components: Summable, steps: int) -> Scored:
        """Soft EM until it settles, or for at most `steps` passes."""
        # Here k-means's centres are a mixture's means, which have no need to be of length one.
        space = replace(self.training.space, cosine=False)
        settings = replace(self.settings, max_iter=steps)
        training = replace(self.training, settings=settings, space=space)
        state = loop.MixtureState.first(
            training,
            components,
            Assigner.start(training),
            policy=_Pruning(self.prior),
            schedule=MixtureSchedule(drawing=False, stops_early=False),
        )
        score = -np.inf
        pair = components.pair_nanoseconds("soft")
        for _ in loop.steps(training, state):
            latest = state.history.previous
            assert latest is not None
            self.spent_ns += len(self.sample) * (latest.candidates * pair + costs.ROW) + costs.CALL
            fit = latest.log_likelihood / latest.weight * self.prior.rows
            score, previous = fit - self.prior.total_price(components), score
            components = cast(Summable, state.components)
            if abs(score - previous) < _SETTLED_NATS * self.prior.rows:
                break
        return Scored(components, score)

    def seeded(self, family: type[Summable], k: int) -> Summable:
        rows, weights = self.sample.rows, self.sample.weights
        centres = seed_centres(rows, weights, k, self.rng)
        centres, labels = lloyd(rows, weights, centres, 3 if k <= FEW_COMPONENTS else 0)
        return from_labels(family, rows, weights, labels, centres, self.floor)

    def scale(self, most: int) -> Scored:
        """Round clusters: the power of two, up to `most`, that describes the sample best."""
        judges = self.sample.take(slice(_JUDGING_ROWS))

        def scored(components: Summable) -> Scored:
            densities = ExactSampler(components).assign(Query(judges.rows, "best")).log_density
            fit = judges.weights @ densities / judges.weights.sum()
            return Scored(components, fit * self.prior.rows - self.prior.total_price(components))

        powers = range(max(1, most).bit_length())
        tried = (scored(self.seeded(Centres, 2**power)) for power in powers)
        return max(tried, key=lambda each: each.score)

    def descend(self, k: int) -> Summable:
        """From k components to as many as the sample supports."""
        rows, weights = self.sample.rows, self.sample.weights
        family = self.settings.start_family(rows.shape[1])
        # Round clusters go first: they are cheap, and cannot spread out around others.
        best = self._merge_all(self.seeded(Centres, k))
        if family is not Centres:
            means = best.components.means
            labels = NearestSearch(means).find(rows)
            shaped = from_labels(family, rows, weights, labels, means, self.floor)
            pass_ns = len(rows) * shaped.k * shaped.pair_nanoseconds("soft")
            scarce = shaped.k > FEW_COMPONENTS or len(rows) < self.prior.shape_rows(family)
            if scarce or pass_ns > costs.SHAPING_PASS:
                # Too few rows each to judge shapes, or too dear; the loop has all rows for that.
                return replace(
                    shaped, covariances=np.repeat(shaped.typical_covariance()[None], shaped.k, 0)
                )
            best = self._merge_all(shaped)
            # With few rows per parameter, free shapes would find two modes in noise.
            if k <= FEW_COMPONENTS and len(rows) > 2 * self.prior.shape_rows(family):
                free = self._merge_all(self.seeded(family, k))
                # A better density that blurs the labels is no better clustering.
                blur = self._label_entropy(free) - self._label_entropy(best)
                allowance = max(0, blur) if self.settings.join_modes else 0
                best = free if free.score > best.score + allowance else best
        return best.components

    def _label_entropy(self, scored: Scored) -> float:
        rows = self.sample.rows[:8192]
        shares = (
            ExactSampler(scored.components).assign(Query(rows, "soft")).as_responsibilities().values
        )
        return float(-shares @ np.log(shares)) * self.prior.rows / len(rows)

    def _merge_plain(self, components: Summable, steps: int) -> tuple[Scored, Verdicts]:
        """Relax, and merge the pairs that fail the local test, until none does."""
        while True:
            current = self.relax(components, steps)
            components = current.components
            verdicts = judge_neighbours(components, self.prior, self.settings.join_modes, self.rng)
            # Among many components, a few stragglers are left to the distributed loop.
            if verdicts.same.sum() <= components.k // FEW_COMPONENTS:
                return current, verdicts
            first, second = verdicts.first[verdicts.same], verdicts.second[verdicts.same]
            chosen = match_pairs(first, second, verdicts.separation[verdicts.same])
            components = cast(
                Summable, merged(components, first[chosen], second[chosen], self.floor).components
            )

    def _merge_all(self, components: Summable) -> Scored:
        """Then try merging overlapping pairs, and keep whatever scores better once EM has adapted.

        The local test holds the neighbours still, so it cannot see that they would fill the gap.
        """
        steps = 30 if components.k <= FEW_COMPONENTS else 1
        current, verdicts = self._merge_plain(components, steps)
        self.spent_ns, batch, failures = 0.0, current.components.k, 0
        budget = costs.TRIAL_MERGES * min(1, FEW_COMPONENTS / components.k) ** 0.5
        while failures < _SINGLE_TRIALS and self.spent_ns < budget:
            near = np.flatnonzero(verdicts.separation < APART)
            near = near[
                match_pairs(verdicts.first[near], verdicts.second[near], verdicts.margin[near])
            ]
            batch = max(1, min(batch, len(near) // 2))
            chosen = near[failures : failures + batch]
            if not len(chosen):
                break
            fewer = merged(
                current.components, verdicts.first[chosen], verdicts.second[chosen], self.floor
            )
            trial = self.relax(cast(Summable, fewer.components), max(3, steps))
            if trial.score > current.score:
                (current, verdicts), failures = self._merge_plain(trial.components, steps), 0
            elif batch > 1:
                batch //= 2
            else:
                failures += 1
        return current
