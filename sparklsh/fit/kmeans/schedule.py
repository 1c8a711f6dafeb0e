"""Plan the steps of a k-means fit beforehand, from n, k and the user's settings.

A large table gets a few passes in mini-batches, at a falling learning rate. Any further passes,
and all passes over a small table, are Lloyd's: one step that reads every row, at a rate of 1.

Running averages favour the latest rows, so the mini-batches end on the *plain means*, in which
every row of the last pass counts alike.
"""

import math
from dataclasses import dataclass

from sparklsh.assign.planner import Step
from sparklsh.model.rows.folds import HashRange
from sparklsh.model.rows_read import ample_rows, share_read
from sparklsh.model.training import Training

_STEPS = 16  # A fit aims at this many steps. More gain little, and each is a Spark job.
_WANTED_BATCHES = 5  # With fewer mini-batches in a pass, the cost ends nearly 1% higher.
_LEAST_PASSES = 2
_MOST_PASSES = 6
_CHEAP_VALUES = 1 << 28  # Reading this many values takes less time than the steps' fixed cost.
_ROWS_A_CENTRE = 3  # With fewer in a mini-batch, the M step costs more than the E step.
_LEAST_BATCH = 1 << 14  # Fewer rows than this take less time than their job's fixed cost.
# Clusters split only in this share of the steps. Halves that cannot settle may cost a fifth more.
_SPLITTING_SHARE = 0.75


@dataclass(frozen=True)
class KMeansStep(Step):
    """Says which rows a step reads, and what the M step does with their sums."""

    rate: float = 1.0  # the learning rate, at which the sums enter the running averages
    may_split: bool = False  # whether centres that are hardly needed may move to split clusters
    in_plain_mean: bool = False  # whether its rows enter the plain means
    is_last_batch: bool = False  # whether it is the last mini-batch of the last pass that has any


@dataclass(frozen=True)
class KMeansSchedule:
    share: float = 1.0  # the share of the rows that a pass in mini-batches reads
    passes: int = 0  # the number of passes in mini-batches
    batches: int = 1  # the number of mini-batches in each of those
    first_rate: float = 1.0
    splitting_steps: int = 0  # clusters may split in this many steps, from the first
    # Whether the fit ends with the mini-batches. A further pass would save next to nothing.
    ends_after_batches: bool = False
    is_rough: bool = False  # whether even the last steps may search as roughly as early ones

    @classmethod
    def of(cls, training: Training, k: int, precedes_em: bool = False) -> "KMeansSchedule":
        """Choose how many rows to read, in how many passes and mini-batches, and at what rate."""
        settings, census = training.settings, training.census
        # Skewed weights and copies make the effective rows fewer than the distinct ones.
        effective_rows = census.effective_rows(k)
        share = share_read(settings, k, effective_rows, census.dimension)
        rows = share * effective_rows  # in one pass

        # Each mini-batch must hold some effective rows for each centre. Smaller ones would miss
        # the rows that carry the weight, which can double the cost.
        most_batches = max(1, int(rows // (_ROWS_A_CENTRE * k)))
        asked_batches = settings.mini_batches
        if asked_batches and effective_rows < census.distinct:  # only skew overrules the user
            asked_batches = min(asked_batches, most_batches)
        most_batches = min(most_batches, _batches_worth_a_job(training, share))

        if (asked_batches or most_batches) == 1:  # every pass is Lloyd's
            return cls(splitting_steps=_splitting_steps(training, min(_STEPS, settings.max_iter)))

        wanted_passes = _wanted_passes(training, k, share, most_batches)
        passes = max(1, min(wanted_passes, settings.max_iter))
        wanted_batches = max(_WANTED_BATCHES, _STEPS // passes)
        is_hurried = passes == 1 < wanted_passes and not precedes_em  # the user wants speed
        if is_hurried:
            wanted_batches = _WANTED_BATCHES
        batches = asked_batches or min(wanted_batches, most_batches)

        # This is the empirical formula of faiss's e-means.
        rate = 0.8244 * k**-0.4617 * (rows / batches) ** 0.9003 * rows**-0.4498 * passes**-0.1057
        return cls(
            share,
            passes,
            batches,
            first_rate=min(1, rate),
            splitting_steps=_splitting_steps(training, passes * batches),
            ends_after_batches=training.stops_early and passes == wanted_passes,
            is_rough=precedes_em or is_hurried,
        )

    @property
    def reaches_step_target(self) -> bool:
        return self.passes * self.batches >= _STEPS

    def step(self, passes_done: int, batches_done: int) -> KMeansStep:
        """Return the step that follows so many passes, and so many mini-batches of the next."""
        iteration = passes_done + 1
        total = self.passes * self.batches
        if passes_done >= self.passes:
            number = total + passes_done - self.passes
            return KMeansStep(iteration, "nearest", may_split=number < self.splitting_steps)

        batch = min(batches_done, self.batches - 1)  # an older checkpoint may have had more
        number = passes_done * self.batches + batch
        decay = 0.65 + 0.35 * math.cos(math.pi * number / (total - 1))  # from 1 down to 0.3
        # The plain means are of the last pass, or of the second half of an only pass.
        in_plain_mean = number >= total - min(self.batches, math.ceil(total / 2))
        return KMeansStep(
            iteration,
            "nearest",
            HashRange(0, self.share).piece(batch, self.batches),
            ends_pass=batch == self.batches - 1,
            is_early=self.is_rough or not in_plain_mean,
            is_nudge=True,
            rate=self.first_rate * decay,
            may_split=number < self.splitting_steps,
            in_plain_mean=in_plain_mean,
            is_last_batch=number == total - 1,
        )


def _batches_worth_a_job(training: Training, share: float) -> int:
    """Return the most mini-batches in a pass that would each repay a job's fixed cost."""
    settings = training.settings
    if settings.has_start or settings.wants_no_short_cuts or not training.is_large:
        return 1
    return max(1, int(share * training.census.distinct // _LEAST_BATCH))


def _wanted_passes(training: Training, k: int, share: float, most_batches: int) -> int:
    """Return the number of passes in mini-batches, if `maxIter` allows them."""
    if not training.stops_early:
        return _MOST_PASSES
    census = training.census
    # Two passes will do, unless more are needed to make up the steps, or are cheap and so worth
    # their gain of about 0.4%.
    cheap = int(_CHEAP_VALUES // (share * census.distinct * census.dimension))
    wanted = max(_LEAST_PASSES, cheap, _STEPS // most_batches)
    # No more are needed once the centres have seen ample rows.
    ample = ample_rows(training.settings, k, census.dimension)
    until_ample = math.ceil(ample / (share * census.effective_rows(k)))
    return min(wanted, until_ample, _MOST_PASSES)


def _splitting_steps(training: Training, steps: int) -> int:
    if training.settings.has_start or training.settings.mini_batches == 1:
        return 0  # the user asks for plain Lloyd
    return int(_SPLITTING_SHARE * steps)
