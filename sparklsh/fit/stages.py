"""A fit from end to end: sample, start, iterate, and count the totals."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from sparklsh import progress
from sparklsh.assign.assigner import Assigner
from sparklsh.assign.planner import Step
from sparklsh.assign.state import State
from sparklsh.fit import start
from sparklsh.fit.fitted import Fitted, Stopwatch, Totals
from sparklsh.fit.kmeans import dp_means as radius
from sparklsh.fit.kmeans import loop as kmeans
from sparklsh.fit.kmeans.averages import Averages
from sparklsh.fit.kmeans.bounds import BoundedAssigner
from sparklsh.fit.kmeans.start import Initial
from sparklsh.fit.mixture import loop as mixture
from sparklsh.fit.mixture.schedule import Course
from sparklsh.fit.summary import finish
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import Data
from sparklsh.model.rows.sample import draw_sample, least_rows
from sparklsh.model.rows_read import first_sample_size
from sparklsh.model.settings import Settings
from sparklsh.model.space import Space
from sparklsh.model.training import Training


class Checkpoints(Protocol):
    def load(self) -> State | None: ...

    def save(self, state: State) -> None: ...


def fit(
    data: Data, settings: Settings, initial: Initial = None, checkpoints: Checkpoints | None = None
) -> tuple[Fitted, Totals]:
    watch, census = Stopwatch(), data.census
    settings = replace(settings, has_start=initial is not None)
    settings.check_size(census.dimension, census.distinct)
    state = checkpoints.load() if checkpoints else None
    with watch.stage("sampling"):
        least = 0 if settings.has_start else least_rows(settings.k or 1)
        sample = draw_sample(
            data, first_sample_size(settings, census.dimension), settings.seed, least
        )
    with watch.stage("seeding"):
        if state is None:
            space = Space.choose(sample.rows, census.rows, census.largest, settings)
            state = start.first_state(_transformed(data, sample, space, settings), initial)
        else:
            progress.log.info("resuming after iteration %d", state.passes)
        if isinstance(state.memory, Averages) and _ends_with_em(settings):
            training = _transformed(data, sample, state.space, settings)
            _run_kmeans_for_start(training, state, checkpoints)
            state = start.after_kmeans(training, state)
    training = _transformed(data, sample, state.space, settings)
    del sample
    assigner = (BoundedAssigner if settings.max_size_ratio else Assigner)(training, state)
    with watch.stage("iterations", settings.max_iter, state.passes):
        for step in _steps(assigner):
            _report(step, state)
            if checkpoints:
                checkpoints.save(state)
    # With no passes, the user asks for the start as it is.
    return finish(assigner, watch, allow_empty=not settings.max_iter)


def _transformed(data: Data, sample: Block, space: Space, settings: Settings) -> Training:
    data.set_transform(space.transform_block)
    return Training(data, space.transform_sample(sample), space, settings)


def _ends_with_em(settings: Settings) -> bool:
    return settings.k is not None and not settings.is_kmeans


def _run_kmeans_for_start(
    training: Training, state: State, checkpoints: Checkpoints | None
) -> None:
    settings = training.settings
    sampler = "exact" if settings.only_draws else settings.sampler
    training = replace(training, settings=replace(settings, family_name="centres", sampler=sampler))
    for _ in kmeans.starting_steps(training, state):
        if checkpoints:
            checkpoints.save(state)


def _steps(assigner: Assigner) -> Iterator[Step]:
    match assigner.state.memory:
        case Averages():
            return kmeans.steps(assigner)
        case Course():
            return mixture.steps(assigner)
    return radius.steps(assigner)


def _report(step: Step, state: State) -> None:
    progress.advance(step.part.share)
    if step.ends_pass:
        progress.log.info(
            "iteration %(iteration)3d  k=%(k)d  objective=%(objective).6g  recall=%(recall).4f  "
            "%(seconds).1f s",
            state.history[-1],
        )
