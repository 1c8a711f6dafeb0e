"""What stays the same throughout a fit."""

from dataclasses import dataclass

import numpy as np

from sparklsh.components import Summable
from sparklsh.hashing.content import generator
from sparklsh.problem.coordinates import SMALL_TABLE_VALUES, Coordinates
from sparklsh.problem.settings import Settings
from sparklsh.rows.blocks import Block
from sparklsh.rows.data import Census, Data


@dataclass(frozen=True, eq=False)
class Problem:
    data: Data
    sample: Block  # distinct rows in random order, in the working coordinates
    coordinates: Coordinates
    settings: Settings

    @property
    def census(self) -> Census:
        return self.data.census

    @property
    def floor(self) -> float:
        return self.coordinates.floor

    @property
    def start_family(self) -> type[Summable]:
        return self.settings.start_family(self.census.dimension)

    @property
    def is_large(self) -> bool:
        return self.census.rows * self.census.dimension > SMALL_TABLE_VALUES

    @property
    def most_components(self) -> int:
        return self.settings.most_components(self.census.dimension)

    def generator(self, *purpose: int | str) -> np.random.Generator:
        return generator(self.settings.seed, *purpose)
