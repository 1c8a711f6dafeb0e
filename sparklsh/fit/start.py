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
from sparklsh.model.training import Problem


def first_state(problem: Problem, initial: Initial) -> State:
    settings, sample = problem.settings, problem.sample
    if settings.max_radius is not None:
        mean = np.average(sample.rows, axis=0, weights=sample.weights)[None]
        means = mean if initial is None else kmeans.given_means(problem, initial)
        return _state(problem, kmeans.as_centres(problem, means), None)
    if settings.k is None:
        return _inferred(problem, initial)
    if initial is not None:
        if settings.is_kmeans:
            return for_kmeans(problem, kmeans.given_means(problem, initial))
        return _for_em(problem, mixture.given_start(problem, initial), FixedK(), initial)
    k = kmeans.capped(settings.k, len(sample))
    if settings.is_kmeans or not kmeans.is_worth_seeding(problem, k):
        return for_kmeans(problem, kmeans.own_means(problem, k))
    seeds = mixture.seeded(problem, k)
    return _for_em(problem, seeds, FixedK(mixture.sampled_losses(problem, seeds.means)))


def for_kmeans(problem: Problem, means: Array) -> State:
    settings, centres = problem.settings, kmeans.as_centres(problem, means)
    # Whole passes hold a bound by prices, which would hide from the moves where centres are needed.
    if (
        settings.max_size_ratio
        and not settings.has_start
        and not Plan.of(problem, centres.k).passes
    ):
        centres = kmeans.placed_by_size(problem, centres)
    state = _state(problem, centres, kmeans.fresh_averages(problem, centres))
    kind = np.float32 if state.precision.step else np.float64
    means = state.components.means.astype(kind, copy=False)
    state.components = replace(state.components, means=means)
    return state


def after_kmeans(problem: Problem, state: State) -> State:
    """The mixture's first state, from the last one of the k-means that starts it."""
    averages: Averages = state.memory
    shaped = mixture.sized(problem, state.components, averages)
    return _for_em(problem, shaped, FixedK(averages.leaving_costs))


def _inferred(problem: Problem, initial: Initial) -> State:
    settings = problem.settings
    found = infer(problem, None if initial is None else mixture.given_start(problem, initial))
    if settings.max_size_ratio:  # then sizes decide where centres belong
        state = for_kmeans(problem, found.components.means)
    elif found.by_modes:
        # A search that ended at maxK has nothing left to decide.
        weighing = initial is not None or found.components.k < problem.most_components
        policy = DirichletProcess.around(problem, found.components, weighing)
        state = _for_em(problem, found.components, policy, initial, found.blur)
    else:
        refining = Refining(found.final, found.blur)
        state = _for_em(problem, found.components, refining, initial, found.blur)
        # The start has the clusters, and draws or long EM could only lose them.
        state.memory = Course(
            refining, settings.sampled and settings.only_draws, settings.stop_early
        )
    state.inference = found.summary
    return state


def _for_em(
    problem: Problem,
    components: Components,
    policy: Policy,
    initial: Initial = None,
    blur: Array | None = None,
) -> State:
    settings = problem.settings
    if settings.max_size_ratio and isinstance(components, Centres) and not settings.has_start:
        components = kmeans.placed_by_size(problem, components)
    if settings.family is LowRank:
        blur = np.zeros(components.dimension) if blur is None else blur
        problem, components = whitened(problem, components, initial, blur)
    return _state(problem, components, Course(policy, settings.sampled, problem.stops_early))


def _state(problem: Problem, components: Components, memory: Averages | Course | None) -> State:
    state = fresh_state(problem, components, memory)
    state.precision = Precision.choose(problem, state.components)
    state.own_start = not problem.settings.has_start
    return state
