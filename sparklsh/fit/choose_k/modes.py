"""Proposes the clustering whose components are the Gaussian modes of the sample.

Splits alone cannot find clusters that tile a region evenly. So the search doubles k to get a rough
count, starts from twice that, and merges components for as long as the model gains by it.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from sparklsh import costs
from sparklsh.arrays import Array
from sparklsh.assign.assigner import Assigner
from sparklsh.assign.exact import ExactSampler
from sparklsh.assign.planner import Step
from sparklsh.assign.queries import Query
from sparklsh.fit.choose_k.merges import APART, MergeTests, Prior, examine_neighbours
from sparklsh.fit.choose_k.score import from_groups, labels_in
from sparklsh.fit.kmeans.seeding import lloyd, seed_centres
from sparklsh.fit.mixture import loop
from sparklsh.fit.mixture.m_step import update_pruning
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.renumbering import Renumbering, merged
from sparklsh.fit.mixture.schedule import MixtureSchedule
from sparklsh.model.families import Centres, ExplicitComponents, Full
from sparklsh.model.families.statistics import Moments, from_labels
from sparklsh.model.training import Training
from sparklsh.search.nearest import NearestSearch

ROWS_PER_CLUSTER = 10  # With fewer sampled rows, a mean is little more than one row.
FEW_COMPONENTS = 256  # Up to so many, the driver can afford to run EM until it converges.
_CONVERGED_NATS = 2e-4  # EM has converged when a pass gains less than this for each row.
_MOST_FAILURES = 3  # The likeliest merges are tried first, so this many failures end the trials.
_WHITENED_ROWS = 4096  # So many rows show the shapes of a few dozen clusters.
_LEAST_SEEDS = 32  # With fewer, some lie across two of a handful of stripes.
_ROWS_PER_SEED = 20  # With fewer, a seed has no shape of its own.
_FLAT = 1e-9  # A direction with less than this share of the widest's variance holds only rounding.
_SCORED_ROWS = 12_288  # So many rows tell the score of k clusters from that of 2k.


@dataclass(frozen=True, eq=False)
class ScoredMixture:
    components: ExplicitComponents
    score: float  # the log-likelihood, less the prior's penalty


@dataclass(eq=False)
class _Pruning(Policy):
    """Lets components die, and shrinks their covariances strongly toward the typical one."""

    prior: Prior

    def is_deciding(self, training: Training, iteration: int) -> bool:
        return True

    def update(self, training: Training, moments: Moments, step: Step) -> Renumbering:
        prior_rows = self.prior.shrinkage_rows(moments.family)
        return update_pruning(moments, training.floor, self.prior.rows, prior_rows)


class ModeSearch:
    def __init__(self, training: Training) -> None:
        settings = training.settings
        if settings.only_draws:  # such a sampler cannot give the posteriors that EM needs here
            settings = replace(settings, sampler="auto")
        # k-means's centres are a mixture's means here, so they need not have length one.
        space = replace(training.space, cosine=False)
        self.training = replace(training.on_sample(settings), space=space)
        self.rows, self.weights = training.sample.rows, training.sample.weights
        self.prior = Prior(len(self.rows), self.rows.shape[1], settings.alpha)
        self.rng = training.generator("search")
        self.spent_ns = 0.0  # the estimated time that EM has taken

    def rough_fit(self, most: int) -> ScoredMixture:
        """Seed 1, 2, 4, ... round clusters, up to `most`, and return those that score best."""
        rows, weights = self.rows[:_SCORED_ROWS], self.weights[:_SCORED_ROWS]

        def scored(k: int) -> ScoredMixture:
            components = self._seeded(Centres, k)
            densities = ExactSampler(components).assign(Query(rows, "best")).log_density
            score = self._score(components, weights @ densities / weights.sum())
            return ScoredMixture(components, score)

        fits = (scored(2**power) for power in range(max(1, most).bit_length()))
        return max(fits, key=lambda fit: fit.score)

    def find_modes(self, rough_k: int, most: int) -> ExplicitComponents:
        """Start from twice the rough count, or a little over `most`, and merge down from there."""
        count, dimension = self.rows.shape
        k = min(max(2 * rough_k, 8), max(2, most + most // 4), count)
        family = self.training.settings.start_family(dimension)
        # Round clusters go first: they are cheap, and cannot wrap around others.
        round_ones = self._merge_down(self._seeded(Centres, k)).components
        if family is Centres:
            return round_ones

        labels = NearestSearch(round_ones.means).find(self.rows)
        shaped = self._from_labels(family, labels, round_ones.means)
        rows_for_shape = self.prior.shrinkage_rows(family)
        is_dear = count * shaped.k * shaped.pair_nanoseconds("soft") > costs.SHAPING_PASS
        if shaped.k > FEW_COMPONENTS or count < rows_for_shape or is_dear:
            # The shapes are left to the loop, which has all rows.
            typical = np.repeat(shaped.typical_covariance()[None], shaped.k, axis=0)
            return replace(shaped, covariances=typical)
        best = self._merge_down(shaped)
        if not self.shows_shapes:
            return best.components

        fresh = self.shaped_modes(max(_LEAST_SEEDS, min(2 * best.components.k, FEW_COMPONENTS)))
        handicap = 0.0
        if self.training.settings.join_modes:
            # A better density whose labels are less certain is no better a clustering. Without
            # this, the 50 clusters of the benchmark a3 come out as 51.
            handicap = max(0, self._label_entropy(fresh) - self._label_entropy(best))
        return fresh.components if fresh.score > best.score + handicap else best.components

    @property
    def shows_shapes(self) -> bool:
        """Say whether components have shapes, and rows enough that noise shows none."""
        family = self.training.settings.start_family(self.rows.shape[1])
        rows = min(len(self.rows), _WHITENED_ROWS)
        return family is not Centres and rows > 2 * self.prior.shrinkage_rows(family)

    def shaped_modes(self, seeds: int = _LEAST_SEEDS) -> ScoredMixture:
        """Merge down from seeds that have shapes from the start, and are placed on whitened rows.

        Round clusters cut across long ones, such as stripes or correlated columns. After whitening
        it does not matter how those are tilted.
        """
        family = self.training.settings.start_family(self.rows.shape[1])
        sample = self.training.sample.take(slice(max(_WHITENED_ROWS, _ROWS_PER_SEED * seeds)))
        rows = _whitened(sample.rows) if family is Full else sample.rows
        search = ModeSearch(replace(self.training, sample=replace(sample, rows=rows)))
        seeds = max(2, min(seeds, len(rows) // _ROWS_PER_SEED))
        labels = labels_in(search._merge_down(search._seeded(family, seeds)).components, rows)
        return self._merge_down(from_groups(family, sample, labels, self.training.floor))

    def _merge_down(self, components: ExplicitComponents) -> ScoredMixture:
        """Merge the pairs that fail the test, then those whose merger scores better after EM.

        The test holds a pair's neighbours still, so it cannot see that they would fill the gap.
        Without the trials and `joinModes`, three separate blobs end as five.
        """
        passes = 30 if components.k <= FEW_COMPONENTS else 1
        current, tests = self._merge_by_test(components, passes)
        budget_ns = costs.TRIAL_MERGES * min(1, FEW_COMPONENTS / components.k) ** 0.5
        self.spent_ns = 0.0
        batch = current.components.k  # how many pairs are tried at once
        failures = 0  # of single pairs, since the last success
        while failures < _MOST_FAILURES and self.spent_ns < budget_ns:
            first, second = tests.disjoint(tests.distance < APART, tests.evidence)
            if failures >= len(first):
                break
            batch = max(1, min(batch, len(first) // 2))
            tried = slice(failures, failures + batch)
            fewer = self._merged(current.components, first[tried], second[tried])
            trial = self._run_em(fewer, max(3, passes))
            if trial.score > current.score:
                current, tests = self._merge_by_test(trial.components, passes)
                failures = 0
            elif batch > 1:
                batch //= 2
            else:
                failures += 1
        return current

    def _merge_by_test(
        self, components: ExplicitComponents, passes: int
    ) -> tuple[ScoredMixture, MergeTests]:
        """Run EM and merge the pairs that fail the test, until none does."""
        join_modes = self.training.settings.join_modes
        while True:
            current = self._run_em(components, passes)
            tests = examine_neighbours(current.components, self.prior, join_modes, self.rng)
            # Among many components, the last few merges are left to the loop.
            if tests.should_merge.sum() <= current.components.k // FEW_COMPONENTS:
                return current, tests
            first, second = tests.disjoint(tests.should_merge, tests.distance)
            components = self._merged(current.components, first, second)

    def _run_em(self, components: ExplicitComponents, passes: int) -> ScoredMixture:
        training = self.training.with_settings(max_iter=passes)
        state = loop.MixtureState.first(
            training,
            components,
            Assigner.start(training),
            policy=_Pruning(self.prior),
            schedule=MixtureSchedule(drawing=False, stops_early=False),
        )
        pair_ns = components.pair_nanoseconds("soft")
        score = -np.inf
        for _ in loop.steps(training, state):
            latest = state.history.previous
            assert latest is not None
            self.spent_ns += len(self.rows) * (latest.candidates * pair_ns + costs.ROW) + costs.CALL
            previous = score
            score = self._score(components, latest.log_likelihood / latest.weight)
            components = cast(ExplicitComponents, state.components)
            if abs(score - previous) < _CONVERGED_NATS * self.prior.rows:
                break
        return ScoredMixture(components, score)

    def _score(self, components: ExplicitComponents, mean_log_density: float) -> float:
        return mean_log_density * self.prior.rows - self.prior.total_penalty(components)

    def _seeded(self, family: type[ExplicitComponents], k: int) -> ExplicitComponents:
        means = seed_centres(self.rows, self.weights, k, self.rng)
        means, labels = lloyd(self.rows, self.weights, means, 3 if k <= FEW_COMPONENTS else 0)
        return self._from_labels(family, labels, means)

    def _from_labels(
        self, family: type[ExplicitComponents], labels: Array, means: Array
    ) -> ExplicitComponents:
        return from_labels(family, self.rows, self.weights, labels, means, self.training.floor)

    def _merged(
        self, components: ExplicitComponents, first: Array, second: Array
    ) -> ExplicitComponents:
        return cast(
            ExplicitComponents, merged(components, first, second, self.training.floor).components
        )

    def _label_entropy(self, fit: ScoredMixture) -> float:
        rows = self.rows[:8192]
        found = ExactSampler(fit.components).assign(Query(rows, "soft"))
        posteriors = found.as_responsibilities().values
        return float(-posteriors @ np.log(posteriors)) * self.prior.rows / len(rows)


def _whitened(rows: Array) -> Array:
    """Return the (n, d) rows with a variance of one in every direction that has any."""
    centred = rows - rows.mean(axis=0, dtype=np.float64)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(rows))
    deviations = np.sqrt(np.maximum(variances, _FLAT * variances.max()) + 1e-300)
    return (centred @ (axes / deviations)).astype(rows.dtype)
