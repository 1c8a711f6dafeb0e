"""Say in words what a fit's clusters look like."""

from dataclasses import dataclass, field

import numpy as np

from sparklsh.arrays import Array

LISTED = 3000  # a report shows at most so many clusters
SHOWN_CHARACTERS = 160  # an example is cut to this, which is two lines of the page


@dataclass(frozen=True, eq=False)
class Clusters:
    """Holds what a report says of the clusters, in the input's own units."""

    sizes: Array  # (k,)
    centres: Array  # (k, d)
    feature_names: list[str]  # (d,)
    mean: Array  # (d,) over all rows
    deviation: Array  # (d,)
    words: dict[int, list[str]] | None = None  # by cluster, where a column of text is described
    examples: dict[int, list[str]] = field(default_factory=dict)
    searched: dict[int, list[str]] = field(default_factory=dict)  # its most common words

    def largest(self, count: int) -> Array:
        return np.argsort(-self.sizes, kind="stable")[:count]

    def traits(self, cluster: int, count: int = 3) -> list[str]:
        """List what sets a cluster apart: its words, or else its most unusual features."""
        if self.words is not None:
            return [shorten(word) for word in self.words.get(cluster, [])]
        return self.traits_of(self.centres[cluster], count)

    def traits_of(self, centre: Array, count: int = 3) -> list[str]:
        """Name the features in which a centre (d,) is most standard deviations from the mean."""
        scores = (centre - self.mean) / np.where(self.deviation > 0, self.deviation, np.inf)
        return [
            f"{shorten(self.feature_names[j])} {centre[j]:.4g} ({scores[j]:+.1f} sd)"
            for j in np.argsort(-np.abs(scores), kind="stable")[:count]
            if abs(scores[j]) >= 0.05
        ]

    def table(self, count: int = 10) -> str:
        """Lay out the largest clusters for a terminal."""
        lines = [f"{'cluster':>7}  {'rows':>11}  {'share':>6}  what sets it apart"]
        lines += [
            f"{c:>7}  {self.sizes[c]:>11,}  {self.sizes[c] / self.sizes.sum():>6.1%}  "
            f"{', '.join(self.traits(c, 2))}"
            for c in self.largest(count)
        ]
        if len(self.sizes) > count:
            lines.append(f"... and {len(self.sizes) - count:,} smaller clusters")
        return "\n".join(lines)


def cluster_count(k: int) -> str:
    return "1 cluster" if k == 1 else f"{k:,} clusters"


def shorten(name: str, most: int = 60) -> str:
    """Cut a text short, and blank its control characters, which a terminal would obey."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= most else name[: most - 1] + "…"
