"""`Training` holds what stays the same throughout a fit: the data, a sample, and the settings."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparklsh.model.families import ExplicitComponents
from sparklsh.model.rows.blocks import Block
from sparklsh.model.rows.data import Census, Data, MemoryData
from sparklsh.model.settings import Settings
from sparklsh.model.space import SMALL_TABLE_VALUES, Space
from sparklsh.search.hashing.content import generator

# A sample with this share of the distinct rows counts as all of them, whose count is an estimate.
_NEARLY_ALL = 0.9
_KEPT_ROWS = 40_000  # This many calibrate a sampler for a recall of 0.999.


@dataclass(frozen=True, eq=False)
class Training:
    data: Data
    sample: Block  # distinct rows in random order, in the working space
    space: Space
    settings: Settings

    @classmethod
    def of(cls, data: Data, sample: Block, space: Space, settings: Settings) -> "Training":
        """Put the sample, and all rows that are read from now on, in the working space."""
        data.set_transform(space.transform_block)
        return cls(data, space.transform_sample(sample), space, settings)

    def in_space(self, space: Space) -> "Training":
        """Go on in this space, which is the present one or adds a whitening to it."""
        if space is self.space:
            return self
        self.data.set_transform(space.transform_block)
        return replace(self, sample=space.whiten_sample(self.sample), space=space)

    def after_seeding(self) -> "Training":
        """Let go of the sampled rows that only seeding needed, which may outweigh the centres."""
        if self.is_all_sampled or len(self.sample) <= _KEPT_ROWS:
            return self  # any one row may be the last that an empty cluster can take
        return replace(self, sample=self.sample.take(np.arange(-_KEPT_ROWS, 0)))

    def with_settings(self, **changes: Any) -> "Training":
        return replace(self, settings=replace(self.settings, **changes))

    @property
    def census(self) -> Census:
        return self.data.census

    @property
    def floor(self) -> float:
        """Return the least variance that a component may have in any direction."""
        return self.space.floor

    @property
    def start_family(self) -> type[ExplicitComponents]:
        return self.settings.start_family(self.census.dimension)

    @property
    def is_large(self) -> bool:
        return self.census.rows * self.census.dimension > SMALL_TABLE_VALUES

    @property
    def stops_early(self) -> bool:
        """Say whether the fit ends once a pass gains little, even if `tol` is not yet met."""
        return self.settings.stop_early and self.settings.tol > 0 and self.is_large

    @property
    def most_components(self) -> int:
        return self.settings.most_components(self.census.dimension)

    @property
    def is_all_sampled(self) -> bool:
        return len(self.sample) >= _NEARLY_ALL * self.census.distinct

    def on_sample(self, settings: Settings, sample: Block | None = None) -> "Training":
        """Return a `Training` whose data is only the sample, or these rows, on the driver."""
        sample = self.sample if sample is None else sample
        return Training(MemoryData(sample, settings.seed), sample, self.space, settings)

    def warn_capped(self) -> None:
        warnings.warn(
            f"the data calls for more than {self.most_components:,} clusters; raise maxK to "
            "allow them",
            stacklevel=2,
        )

    def generator(self, *purpose: int | str) -> np.random.Generator:
        return generator(self.settings.seed, *purpose)
