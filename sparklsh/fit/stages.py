"""A fit from sample to summary. `fit` chooses the algorithm, and runs its stages in order."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

from sparklsh import progress
from sparklsh.assign.planner import Step
from sparklsh.fit import start
from sparklsh.fit.fitted import Fitted, Totals
from sparklsh.fit.kmeans import dp_means
from sparklsh.fit.kmeans import loop as kmeans
from sparklsh.fit.kmeans.loop import KMeansState
from sparklsh.fit.kmeans.schedule import KMeansSchedule
from sparklsh.fit.kmeans.start import Initial
from sparklsh.fit.mixture import loop as mixture
from sparklsh.fit.mixture.loop import MixtureState
from sparklsh.fit.state import State
from sparklsh.fit.summary import finish
from sparklsh.model.rows.data import Data
from sparklsh.model.rows.sample import draw_sample, least_rows
from sparklsh.model.rows_read import first_sample_size
from sparklsh.model.settings import Settings
from sparklsh.model.space import Space
from sparklsh.model.training import Training

S = TypeVar("S", bound=State)


class Checkpoints:
    """Keeps a fit's latest state, so that it can be resumed. This base class keeps nothing."""

    def load(self) -> State | None:
        return None

    def save(self, state: State) -> None:
        pass


def fit(
    data: Data, settings: Settings, initial: Initial = None, checkpoints: Checkpoints | None = None
) -> tuple[Fitted, Totals]:
    """Fit a model to the rows, from the user's `initial` centres or model if there is one."""
    settings = replace(settings, has_start=initial is not None)
    settings.check_size(data.census.dimension, data.census.distinct)
    checkpoints, watch = checkpoints or Checkpoints(), progress.Stopwatch()
    saved = checkpoints.load()

    with watch.stage("sampling"):
        training = _sampled(data, settings, saved)

    with watch.stage("seeding"):
        if settings.max_radius is not None:
            state = saved or start.for_dp_means(training, initial)
            steps = dp_means.steps(training, state)
        elif settings.runs_em:  # a mixture, or k-means that infers k or draws its labels
            state = _mixture_start(training, initial, saved, checkpoints)
            training = training.in_space(state.space)  # low-rank components whiten it
            steps = mixture.steps(training, state)
        else:
            state = _resumed(saved, KMeansState) or start.for_kmeans(training, initial)
            training = training.after_seeding()
            steps = kmeans.steps(training, state, KMeansSchedule.of(training, state.components.k))

    with watch.stage("iterations", settings.max_iter, len(state.history.passes)):
        for step in steps:
            _report(step, state)
            checkpoints.save(state)

    with watch.stage("totals"):
        fitted, totals = finish(training, state, largest_first=initial is None)
    return fitted, replace(totals, seconds=watch.seconds)


def _sampled(data: Data, settings: Settings, saved: State | None) -> Training:
    """Draw the driver's sample, and choose the working space: its centring, scale and type."""
    census = data.census
    least = 0 if settings.has_start else least_rows(settings.k or 1)
    sample = draw_sample(data, first_sample_size(settings, census.dimension), settings.seed, least)
    if saved is None:
        space = Space.choose(sample.rows, census.rows, census.largest, settings)
    else:
        progress.log.info("resuming after iteration %d", len(saved.history.passes))
        space = saved.space
    return Training.of(data, sample, space, settings)


def _mixture_start(
    training: Training, initial: Initial, saved: State | None, checkpoints: Checkpoints
) -> MixtureState:
    """Return the state that EM goes on from. Many components need a short run of k-means first."""
    if isinstance(saved, MixtureState):
        return saved
    if saved is None and not start.needs_kmeans_first(training, initial):
        return start.for_mixture(training, initial)
    clusters = _resumed(saved, KMeansState) or start.for_kmeans(training, None)
    for _ in _short_kmeans(training, clusters):
        checkpoints.save(clusters)
    return start.for_mixture_after(training, clusters)


def _short_kmeans(training: Training, state: KMeansState) -> Iterator[Step]:
    """Run two passes of k-means, or one if it has enough mini-batches for the centres to settle."""
    settings, k = training.settings, state.components.k
    training = training.with_settings(family_name="centres")
    one, two = (training.with_settings(max_iter=min(n, settings.max_iter)) for n in (1, 2))
    short = one if KMeansSchedule.of(one, k, precedes_em=True).reaches_step_target else two
    return kmeans.steps(short, state, KMeansSchedule.of(short, k, precedes_em=True))


def _resumed(saved: State | None, kind: type[S]) -> S | None:
    assert saved is None or isinstance(saved, kind), "a checkpoint is of these very settings"
    return saved


def _report(step: Step, state: State) -> None:
    progress.advance(step.part.share)
    if step.ends_pass:
        progress.log.info(
            "iteration %(iteration)3d  k=%(k)d  objective=%(objective).6g  recall=%(recall).4f  "
            "%(seconds).1f s",
            state.history.passes[-1],
        )
