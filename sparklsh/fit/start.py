"""The first state of a fit, whose memory says which loop goes on from it."""

from dataclasses import replace

import numpy as np

from sparklsh.arrays import Array
from sparklsh.assign.auto import fresh_state
from sparklsh.assign.precision import Precision
from sparklsh.assign.state import State
from sparklsh.fit.choose_k.decide import infer
from sparklsh.fit.choose_k.dirichlet import DirichletProcess
from sparklsh.fit.choose_k.refining import Refining
from sparklsh.fit.kmeans import start as kmeans
from sparklsh.fit.kmeans.averages import Averages
from sparklsh.fit.kmeans.schedule import Plan
from sparklsh.fit.kmeans.start import Initial
from sparklsh.fit.mixture import start as mixture
from sparklsh.fit.mixture.fixed_k import FixedK
from sparklsh.fit.mixture.policy import Policy
from sparklsh.fit.mixture.schedule import Course
from sparklsh.fit.mixture.whitening import whitened
from sparklsh.model.families import Centres, Components, LowRank
from sparklsh.model.training import Training


def first_state(training: Training, initial: Initial) -> State:
    settings, sample = training.settings, training.sample
    if settings.max_radius is not None:
        mean = np.average(sample.rows, axis=0, weights=sample.weights)[None]
        means = mean if initial is None else kmeans.given_means(training, initial)
        return _state(training, kmeans.as_centres(training, means), None)
    if settings.k is None:
        return _inferred(training, initial)
    if initial is not None:
        if settings.is_kmeans:
            return for_kmeans(training, kmeans.given_means(training, initial))
        return _for_em(training, mixture.given_start(training, initial), FixedK(), initial)
    k = kmeans.capped(settings.k, len(sample))
    if settings.is_kmeans or not kmeans.is_worth_seeding(training, k):
        return for_kmeans(training, kmeans.own_means(training, k))
    seeds = mixture.seeded(training, k)
    return _for_em(training, seeds, FixedK(mixture.sampled_losses(training, seeds.means)))


def for_kmeans(training: Training, means: Array) -> State:
    settings, centres = training.settings, kmeans.as_centres(training, means)
    # Whole passes hold a bound by prices, which would hide from the moves where centres are needed.
    if (
        settings.max_size_ratio
        and not settings.has_start
        and not Plan.of(training, centres.k).passes
    ):
        centres = kmeans.placed_by_size(training, centres)
    state = _state(training, centres, kmeans.fresh_averages(training, centres))
    kind = np.float32 if state.precision.step else np.float64
    means = state.components.means.astype(kind, copy=False)
    state.components = replace(state.components, means=means)
    return state


def after_kmeans(training: Training, state: State) -> State:
    """The mixture's first state, from the last one of the k-means that starts it."""
    averages: Averages = state.memory
    shaped = mixture.sized(training, state.components, averages)
    return _for_em(training, shaped, FixedK(averages.leaving_costs))


def _inferred(training: Training, initial: Initial) -> State:
    settings = training.settings
    found = infer(training, None if initial is None else mixture.given_start(training, initial))
    if settings.max_size_ratio:  # then sizes decide where centres belong
        state = for_kmeans(training, found.components.means)
    elif found.by_modes:
        # A search that ended at maxK has nothing left to decide.
        weighing = initial is not None or found.components.k < training.most_components
        policy = DirichletProcess.around(training, found.components, weighing)
        state = _for_em(training, found.components, policy, initial, found.blur)
    else:
        refining = Refining(found.final, found.blur)
        state = _for_em(training, found.components, refining, initial, found.blur)
        # The start has the clusters, and draws or long EM could only lose them.
        state.memory = Course(
            refining, settings.sampled and settings.only_draws, settings.stop_early
        )
    state.inference = found.summary
    return state


def _for_em(
    training: Training,
    components: Components,
    policy: Policy,
    initial: Initial = None,
    blur: Array | None = None,
) -> State:
    settings = training.settings
    if settings.max_size_ratio and isinstance(components, Centres) and not settings.has_start:
        components = kmeans.placed_by_size(training, components)
    if settings.family is LowRank:
        blur = np.zeros(components.dimension) if blur is None else blur
        training, components = whitened(training, components, initial, blur)
    return _state(training, components, Course(policy, settings.sampled, training.stops_early))


def _state(training: Training, components: Components, memory: Averages | Course | None) -> State:
    state = fresh_state(training, components, memory)
    state.precision = Precision.choose(training, state.components)
    state.own_start = not training.settings.has_start
    return state
