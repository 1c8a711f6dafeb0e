"""What a fit's clusters look like, in words."""

from dataclasses import dataclass, field

import numpy as np

from sparklsh.arrays import Array

LISTED = 3000  # the most clusters that a report shows
SHOWN_CHARACTERS = 160  # of an example: two lines of the page


@dataclass(frozen=True, eq=False)
class Clusters:
    """In the input's units."""

    sizes: Array  # (k,)
    centres: Array  # (k, d)
    labels: list[str]  # (d,) feature names
    mean: Array  # (d,) over all rows
    deviation: Array
    words: dict[int, list[str]] | None = None  # by cluster, where a column of text is described
    examples: dict[int, list[str]] = field(default_factory=dict)
    searched: dict[int, list[str]] = field(default_factory=dict)  # its most common words

    def largest(self, count: int) -> Array:
        return np.argsort(-self.sizes, kind="stable")[:count]

    def traits(self, cluster: int, count: int = 3) -> list[str]:
        if self.words is not None:
            return [shorten(word) for word in self.words.get(cluster, [])]
        return self.traits_of(self.centres[cluster], count)

    def traits_of(self, centre: Array, count: int = 3) -> list[str]:
        """The features in which a centre is most standard deviations from the overall mean."""
        scores = (centre - self.mean) / np.where(self.deviation > 0, self.deviation, np.inf)
        return [
            f"{shorten(self.labels[j])} {centre[j]:.4g} ({scores[j]:+.1f} sd)"
            for j in np.argsort(-np.abs(scores), kind="stable")[:count]
            if abs(scores[j]) >= 0.05
        ]

    def table(self, count: int = 10) -> str:
        lines = [f"{'cluster':>7}  {'rows':>11}  {'share':>6}  what sets it apart"]
        lines += [
            f"{c:>7}  {self.sizes[c]:>11,}  {self.sizes[c] / self.sizes.sum():>6.1%}  "
            f"{', '.join(self.traits(c, 2))}"
            for c in self.largest(count)
        ]
        if len(self.sizes) > count:
            lines.append(f"... and {len(self.sizes) - count:,} smaller clusters")
        return "\n".join(lines)


def shorten(name: str, most: int = 60) -> str:
    """Also disarms control characters, which a terminal would obey."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= most else name[: most - 1] + "…"
