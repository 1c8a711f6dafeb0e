"""Levels: the clusterings of one sample at many granularities, and how `alpha` picks among them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparklsh.model.families import Summable

_PULL = 0.5  # of alpha: a level twice as far from the k that it asks for must score a quarter more
_MERIT_OF_ONE = 0.5  # cluster, which has no borders to be judged by
_ALPHAS = [float(f"{step}e{power}") for power in range(-8, 9) for step in (1, 2, 5)]  # to suggest
_LISTED_APART = 1.4  # times in k; nearer levels tell the user nothing new
_MOST_LISTED = 8  # fit on a line


@dataclass(frozen=True, eq=False)
class Level:
    route: str  # how it was found: as "modes" or as "communities"
    clusters: Summable
    score: float
    separation: float = 0.0

    @property
    def k(self) -> int:
        return self.clusters.k


@dataclass(frozen=True, eq=False)
class Levels:
    best: Level
    others: list[Level]
    copies: bool = False  # whether groups of near copies were counted as single rows

    def at(self, alpha: float) -> Level:
        """A level that scores well, with about the root of alpha times the best one's k."""
        levels = [self.best, *self.others]
        merits = [1.0, *map(self._merit, self.others)]
        ratios = np.array([level.k for level in levels]) / (self.best.k * alpha**0.5)
        return levels[
            int(np.argmax(np.log(np.maximum(merits, 1e-3)) - _PULL * np.log(ratios) ** 2))
        ]

    def _merit(self, level: Level) -> float:
        """Against the best. Where that is one cluster, all scores are chance, and do not count."""
        if not self.best.score:
            return 1.0
        return min(1, level.score / self.best.score) if level.k > 1 else _MERIT_OF_ONE

    def summary(self, alpha: float) -> dict[str, Any]:
        chosen = self.at(alpha)
        alphas = {chosen: alpha}
        for other in sorted(_ALPHAS, key=lambda value: abs(np.log(value))):
            alphas.setdefault(self.at(other), other)
        listed = [chosen]
        for level in sorted(alphas, key=lambda level: (level is not self.best, -level.score)):
            apart = all(
                max(level.k / other.k, other.k / level.k) > _LISTED_APART for other in listed
            )
            if apart and len(listed) < _MOST_LISTED:
                listed.append(level)
        return {
            "route": chosen.route,
            "near_copies": self.copies,
            "levels": [
                {
                    "k": level.k,
                    "score": round(level.score, 3),
                    "alpha": alphas[level],
                    "route": level.route,
                }
                for level in sorted(listed, key=lambda level: level.k)
            ],
        }
