"""Holds the candidate clusterings, which users see as the levels of `summary.inference`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparklsh.model.families import ExplicitComponents

_ALPHA_PULL = 0.5  # A level with twice the k that alpha asks for must score a quarter more.
_MERIT_OF_ONE = 0.5  # One cluster has no score, so it counts as this share of the best.
_SUGGESTED_ALPHAS = [float(f"{step}e{power}") for power in range(-8, 9) for step in (1, 2, 5)]
_LISTED_APART = 1.4  # Levels whose k differ by a smaller factor tell the user nothing new.
_MOST_LISTED = 8  # So many levels fit on a line.


@dataclass(frozen=True, eq=False)
class Level:
    route: str  # "modes" or "communities"
    clusters: ExplicitComponents
    separation: float = 0.0
    score: float = 0.0
    # Of modes that have shapes: the Gaussians, before any were joined for want of a valley.
    unjoined: ExplicitComponents | None = None

    @property
    def k(self) -> int:
        return self.clusters.k

    @property
    def are_gaussian_modes(self) -> bool:
        return self.route == "modes" and (self.unjoined is None or self.unjoined is self.clusters)


@dataclass(frozen=True, eq=False)
class Levels:
    best: Level
    others: list[Level] = field(default_factory=list)
    needs_more_rows: bool = False  # whether a larger sample might show more clusters
    near_copies: bool = False  # whether each group of near copies was counted as one row

    def at(self, alpha: float) -> Level:
        """Return a level that scores well, and has about √alpha times the best level's k."""
        levels = [self.best, *self.others]
        merits = np.maximum([1.0, *map(self._merit, self.others)], 1e-3)
        ratios = np.array([level.k for level in levels]) / (self.best.k * alpha**0.5)
        return levels[int(np.argmax(np.log(merits) - _ALPHA_PULL * np.log(ratios) ** 2))]

    def summary(self, alpha: float, most: int) -> dict[str, Any]:
        """Describe the chosen level and others of at most `most` clusters, each with its alpha."""
        chosen = self.at(alpha)
        alphas = {chosen: alpha}
        for other in sorted(_SUGGESTED_ALPHAS, key=lambda value: abs(np.log(value))):
            alphas.setdefault(self.at(other), other)
        listed = [chosen]
        for level in sorted(alphas, key=lambda level: (level is not self.best, -level.score)):
            ratios = (max(level.k / other.k, other.k / level.k) for other in listed)
            if min(ratios) > _LISTED_APART and level.k <= most and len(listed) < _MOST_LISTED:
                listed.append(level)
        levels = [
            {"k": each.k, "score": round(each.score, 3), "alpha": alphas[each], "route": each.route}
            for each in sorted(listed, key=lambda level: level.k)
        ]
        return {"route": chosen.route, "near_copies": self.near_copies, "levels": levels}

    def _merit(self, level: Level) -> float:
        if not self.best.score:  # one cluster won, so all scores are chance
            return 1.0
        if level.k == 1:
            return _MERIT_OF_ONE
        return min(1, level.score / self.best.score)


def with_final_k(summary: dict[str, Any] | None, alpha: float, k: int) -> dict[str, Any] | None:
    """Give the chosen level of a summary the k that the fit ended with."""
    if summary is None:
        return None
    levels = [level for level in summary["levels"] if level["alpha"] != alpha and level["k"] != k]
    levels += [level | {"k": k} for level in summary["levels"] if level["alpha"] == alpha]
    return summary | {"levels": sorted(levels, key=lambda level: level["k"])}


def leader(levels: list[Level]) -> Level:
    return max(levels, key=lambda level: level.score)
