"""The phases of EM, and when it stops."""

from dataclasses import replace

import numpy as np
import pytest

from sparklsh.assign.planner import Step
from sparklsh.fit import start
from sparklsh.fit.mixture import loop
from sparklsh.fit.mixture.fixed_k import FixedK
from sparklsh.fit.mixture.renumbering import Renumbering
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import MemoryData
from sparklsh.model.settings import Settings
from sparklsh.model.space import Space
from sparklsh.model.training import Training
from sparklsh.saved import archive
from tests.helpers import Tape, blobs, fit_rows, labels_of, texts

# This model has more parameters than there are rows, so its early passes read halves in turn.
LOW_RANK = {"family": "lowrank", "k": 300, "rank": 6}
FAR = 12 * np.eye(64, dtype=np.float32)[:6]


@pytest.fixture(scope="module")
def rows():
    return texts(34_000, words=2000)


@pytest.fixture(scope="module")
def short_fit(rows):
    """Return the model, the totals and the checkpoints of three passes over some far rows too."""
    tape = Tape()
    fitted, totals = fit_rows(np.vstack([rows, FAR]), checkpoints=tape, max_iter=3, **LOW_RANK)
    return fitted, totals, tape.saved


def test_rows_draw_first_and_the_fit_converges_only_on_soft_passes():
    tape = Tape()
    totals = fit_rows(blobs(3, 100, gap=3)[0], "full", k=3, checkpoints=tape)[1]
    states = [archive.loads(saved, "the tape")["state"] for saved in tape.saved]
    modes = [state.history.previous.mode for state in states]
    draws = modes.count("sample")
    assert totals.converged
    assert 2 <= draws < len(modes)
    assert modes[draws:] == ["soft"] * (len(modes) - draws)


def started(rows, settings):
    block = Block.of(rows)
    space = Space.choose(rows, len(rows), np.abs(rows).max(), settings)
    training = Training.of(MemoryData(block), block, space, settings)
    return training, start.for_mixture(training, None)


@pytest.mark.parametrize("iteration", [1, 5])
def test_a_large_loss_is_no_convergence_with_more_parameters_than_rows(iteration):
    training, state = started(blobs(2, 10, 50)[0], Settings("diag", k=2, sampled=False))
    schedule, model = replace(state.schedule, share=1), state.components
    after = replace(model, means=model.means + 0.1)
    verdicts = [
        schedule.has_converged(training, Step(iteration, "soft"), gain, model, after)
        for gain in (-50, 0.01, 50)
    ]
    assert verdicts == [False, True, False]


def test_a_fit_does_not_end_on_a_pass_that_moves_a_component():
    class MovesOnce(FixedK):
        def revise(self, training, updated, result, step):
            if step.iteration != 2:
                return updated
            return Renumbering.none(replace(updated.components, means=1.1 * model.means))

    training, state = started(blobs()[0], Settings("full", k=3, sampled=False, tol=0.01))
    model, state.policy = state.components, MovesOnce()
    list(loop.steps(training, state))
    assert state.history.converged
    np.testing.assert_allclose(state.components.means, model.means, atol=1e-6)


@pytest.mark.slow
def test_halves_in_turn_make_new_rows_likelier_than_whole_passes_do(rows):
    fresh = texts(3000, words=2000, seed=1)
    fitted, totals = fit_rows(rows, **LOW_RANK)
    assert (len(totals.history), totals.converged) == (5, True)
    assert min(totals.history[-1]["recall"], totals.recall) >= 0.99
    whole, _ = fit_rows(rows, sampler="exact", max_iter=5, **LOW_RANK)  # it has no early passes
    gains = fitted.assign(fresh, "best")[1] - whole.assign(fresh, "best")[1]
    assert gains.mean() > 2 * gains.std() / len(gains) ** 0.5


def test_far_rows_that_lie_in_one_half_keep_their_component(short_fit):
    fitted, totals, _ = short_fit
    assert [totals.sizes[label] for label in labels_of(fitted, FAR)] == [1] * 6


def test_a_fit_resumed_between_the_halves_ends_the_same(rows, short_fit):
    whole, _, saved = short_fit
    tape = Tape(saved[-3])
    assert len(tape.load().history.current) == 1
    resumed, _ = fit_rows(np.vstack([rows, FAR]), checkpoints=tape, max_iter=3, **LOW_RANK)
    np.testing.assert_array_equal(resumed.components.covariances, whole.components.covariances)
