"""The first state of each loop: from seeds, from the user's own start, or from an inferred k."""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.assign.assigner import Assigner
from sparklsh.fit.choose_k.decide import Inference, infer
from sparklsh.fit.choose_k.dirichlet import DirichletProcess
from sparklsh.fit.choose_k.refining import Refining
from sparklsh.fit.kmeans import start as kmeans
from sparklsh.fit.kmeans.bounds import BoundedAssigner
from sparklsh.fit.kmeans.loop import KMeansState
from sparklsh.fit.kmeans.schedule import KMeansSchedule
from sparklsh.fit.kmeans.start import Initial
from sparklsh.fit.mixture import start as mixture
from sparklsh.fit.mixture.fixed_k import FixedK
from sparklsh.fit.mixture.loop import MixtureState
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.schedule import MixtureSchedule
from sparklsh.fit.mixture.whitening import whitened
from sparklsh.fit.state import State
from sparklsh.model.families import Centres, Components, LowRank
from sparklsh.model.training import Training


def for_dp_means(training: Training, initial: Initial) -> State:
    """Start from the user's centres, or from one cluster of all rows."""
    sample = training.sample
    if initial is None:
        means = np.average(sample.rows, axis=0, weights=sample.weights)[None]
    else:
        means = kmeans.given_means(training, initial)
    centres = kmeans.as_centres(training, means)
    return State.first(training, centres, Assigner.start(training, centres))


def for_kmeans(training: Training, initial: Initial) -> KMeansState:
    """Start from the clusters that were inferred, from the user's centres, or from seeds."""
    settings, inference = training.settings, None
    if settings.k is None:
        found = _inferred(training, initial)
        means, inference = found.components.means, found.summary
    elif initial is not None:
        means = kmeans.given_means(training, initial)
    else:
        means = kmeans.own_means(training, kmeans.capped(settings.k, len(training.sample)))
    centres = kmeans.as_centres(training, means)
    # Under `maxSizeRatio`, prices turn rows away from full clusters, which hides where more centres
    # are needed. Mini-batches move centres before that; with none, they are placed here.
    needs_placing = settings.max_size_ratio and initial is None
    if needs_placing and not KMeansSchedule.of(training, centres.k).passes:
        centres = kmeans.placed_by_size(training, centres)
    # If EM follows, it is EM that bounds the sizes.
    kind = BoundedAssigner if settings.max_size_ratio and not settings.runs_em else Assigner
    state = KMeansState.at(training, centres, kind.start(training, centres))
    # Means of rounded sums have no more digits than float32 holds.
    dtype = np.float32 if state.assigner.precision.quantum else np.float64
    means = state.components.means.astype(dtype, copy=False)
    return replace(state, components=replace(state.components, means=means), inference=inference)


def needs_kmeans_first(training: Training, initial: Initial) -> bool:
    """Say whether a mixture has more components than the driver can seed from its sample."""
    k = training.settings.k
    if k is None or initial is not None:
        return False
    return not kmeans.is_worth_seeding(training, min(k, len(training.sample)))


def for_mixture(training: Training, initial: Initial) -> MixtureState:
    """Start from the clusters that were inferred, from the user's model, or from seeds."""
    if (k := training.settings.k) is None:
        return _for_inferred_mixture(training, initial)
    if initial is not None:
        return _for_em(training, mixture.given_start(training, initial), FixedK(), initial)
    seeds = mixture.from_sample(training, kmeans.capped(k, len(training.sample)))
    return _for_em(training, seeds, FixedK(mixture.sampled_losses(training, seeds.means)))


def for_mixture_after(training: Training, clusters: KMeansState) -> MixtureState:
    """Start from the clusters of a short run of k-means."""
    shaped = mixture.from_kmeans_run(training, clusters.components, clusters.averages)
    return _for_em(training, shaped, FixedK(clusters.averages.removal_costs))


def _inferred(training: Training, initial: Initial) -> Inference:
    return infer(training, None if initial is None else mixture.given_start(training, initial))


def _for_inferred_mixture(training: Training, initial: Initial) -> MixtureState:
    settings, found = training.settings, _inferred(training, initial)
    if found.are_modes:
        # A search that ended at maxK has nothing left to decide.
        may_revise = initial is not None or found.components.k < training.most_components
        policy = DirichletProcess.around(training, found.components, may_revise)
        state = _for_em(training, found.components, policy, initial, found.jitter_variances)
    else:
        refining = Refining(
            found.is_frozen, found.jitter_variances, keeps_k=found.keeps_k, has_gaps=found.has_gaps
        )
        state = _for_em(training, found.components, refining, initial, found.jitter_variances)
        # Communities are no Gaussians, so draws or long EM would only drift away from them.
        must_draw = settings.sampled and settings.only_draws
        state.schedule = MixtureSchedule(drawing=must_draw, stops_early=settings.stop_early)
    return replace(state, inference=found.summary)


def _for_em(
    training: Training,
    components: Components,
    policy: Policy,
    initial: Initial = None,
    jitter_variances: Array | None = None,
) -> MixtureState:
    """Return EM's first state. Every component keeps at least the (d,) `jitter_variances`."""
    settings = training.settings
    if settings.max_size_ratio and isinstance(components, Centres) and initial is None:
        components = kmeans.placed_by_size(training, components)
    if settings.family is LowRank:
        jitter_variances = (
            np.zeros(components.dimension) if jitter_variances is None else jitter_variances
        )
        space, components = whitened(training, components, initial, jitter_variances)
        training = replace(training, space=space)
    assigner = (BoundedAssigner if settings.max_size_ratio else Assigner).start(
        training, components
    )
    schedule = MixtureSchedule(drawing=settings.sampled, stops_early=training.stops_early)
    return MixtureState.first(training, components, assigner, policy=policy, schedule=schedule)
