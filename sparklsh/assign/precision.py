"""How coarsely a fit's steps may see the rows, and add them up."""

import math
from dataclasses import dataclass

from sparklsh.model.families import Components
from sparklsh.model.rows.rounding import noise_variance
from sparklsh.model.training import Training

_TOLERATED = 0.01  # of the variance within clusters, in the row that rounding blurs most
_STEPS_A_DEVIATION = 6  # at least; so a mean's error from rounding is 0.5% of that from chance


@dataclass(frozen=True)
class Precision:
    in_bytes: bool = False  # whether rows that were rounded to bytes will do
    step: float = 0.0  # a power of two, in whose multiples rows are summed; 0 for floats

    @classmethod
    def choose(cls, training: Training, components: Components) -> "Precision":
        if training.space.dtype != "float32" or not training.settings.may_round:
            return cls()
        return cls(True, math.inf).refined(training, components)

    def refined(self, training: Training, components: Components) -> "Precision":
        """As fine as before, or finer if the clusters have proved tighter."""
        if not self.step:
            return self
        variance = max(components.finest_variance, training.floor)
        noise = noise_variance(training.census.largest) * training.space.stretch**2
        step = 2.0 ** math.floor(math.log2(variance**0.5 / _STEPS_A_DEVIATION))
        return Precision(self.in_bytes and noise <= _TOLERATED * variance, min(self.step, step))
