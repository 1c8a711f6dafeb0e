"""The steps of a k-means fit, which are fixed beforehand from n and k.

First come a few passes in mini-batches, at a falling rate. Any passes after those are Lloyd's.
The rate is that of faiss's e-means.
"""

import math
from dataclasses import dataclass, replace

from sparklsh.assign.planner import Step
from sparklsh.model.rows.folds import Part
from sparklsh.model.rows_read import ample_rows, share_read
from sparklsh.model.training import Training

_STEPS = 16  # more gain little, and each is a job
_LEAST_BATCHES = 5  # in a pass; with fewer, it gains little more than one of Lloyd's
_LEAST_PASSES, _MOST_PASSES = 2, 6  # in mini-batches, unless the rows are ample
_CHEAP_VALUES = 1 << 28  # are read in less time than the steps' fixed cost
_ROWS_A_CENTRE = 3  # in a mini-batch; with fewer, the update costs more than the search
_LEAST_BATCH = 1 << 14  # rows, which take less time than their job's fixed cost
_MOVING_SHARE = 0.75  # of the steps; the others let the last halves find their places


@dataclass(frozen=True)
class KMeansSchedule:
    share: float = 1.0  # of the rows, which each pass in mini-batches reads
    passes: int = 0  # in mini-batches
    batches: int = 1  # in each of those
    first_rate: float = 1.0
    moving_steps: int = 0  # after each of these, centres that are hardly missed move
    is_enough: bool = False  # whether the fit has converged once its mini-batches are done
    only_starts: bool = False  # a mixture, whose passes will undo the misses of these

    @classmethod
    def of(cls, training: Training, k: int) -> "KMeansSchedule":
        settings, census = training.settings, training.census
        effective = census.effective_rows(k)
        share = share_read(settings, k, effective, census.dimension)
        read, rows = share * census.distinct, share * effective
        # Where a few rows carry the weight, a mini-batch would hold too few of those.
        telling = max(1, int(rows // (_ROWS_A_CENTRE * k)))
        most_batches = max(1, min(telling, int(read // _LEAST_BATCH)))
        if settings.has_start or settings.is_textbook or not training.is_large:
            most_batches = 1
        asked = settings.mini_batches
        if asked and effective < census.distinct:
            asked = min(asked, telling)
        moves = not settings.has_start and settings.mini_batches != 1
        if (asked or most_batches) == 1:
            return cls(moving_steps=moves * int(_MOVING_SHARE * min(_STEPS, settings.max_iter)))
        wanted = _MOST_PASSES
        if training.stops_early:
            ample = math.ceil(ample_rows(settings, k, census.dimension) / rows)
            cheap = int(_CHEAP_VALUES // (read * census.dimension))
            wanted = min(wanted, ample, max(_LEAST_PASSES, cheap, _STEPS // most_batches))
        passes = max(1, min(wanted, settings.max_iter))
        batches = asked or min(most_batches, max(_LEAST_BATCHES, _STEPS // passes))
        rate = 0.8244 * k**-0.4617 * (rows / batches) ** 0.9003 * rows**-0.4498 * passes**-0.1057
        moving_steps = moves * int(_MOVING_SHARE * passes * batches)
        is_enough = training.stops_early and passes == wanted
        return cls(share, passes, batches, min(1, rate), moving_steps, is_enough)

    @property
    def has_all_steps(self) -> bool:
        return self.passes * self.batches >= _STEPS

    def stride(self, passes: int, batch: int) -> "Stride":
        """The step that follows so many passes, and so many mini-batches of the next."""
        if passes >= self.passes:
            number = self.passes * (self.batches - 1) + passes
            return Stride(Step(passes + 1, "nearest"), moves=number < self.moving_steps)
        batch = min(batch, self.batches - 1)  # an older checkpoint may have had more of them
        number, count = passes * self.batches + batch, self.passes * self.batches
        part, ends_pass = Part(0, self.share).piece(batch, self.batches), batch == self.batches - 1
        step = Step(passes + 1, "nearest", part, ends_pass)
        return Stride(
            replace(step, is_early=self.only_starts or passes < self.passes - 1),
            rate=self.first_rate * (0.55 + 0.45 * math.cos(math.pi * number / (count - 1))),
            moves=number < self.moving_steps,
            counts=number >= count - min(self.batches, count // 2),
            ends_plan=number == count - 1,
        )


@dataclass(frozen=True)
class Stride:
    """A step, and what k-means does with its sums."""

    step: Step
    rate: float = 1.0  # at which they enter the running averages
    moves: bool = False  # whether centres that are hardly missed then move
    counts: bool = False  # whether its rows count toward the plain means that end the plan
    ends_plan: bool = False
