"""Say in words what a fit's clusters look like."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from sparklsh.arrays import Array
from sparklsh.cli.report.profiles import Profiles
from sparklsh.cli.report.writing import day, number, share, shorten
from sparklsh.saved.preparation.columns import InputColumn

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
    shared_words: dict[int, list[str]] = field(default_factory=dict)  # those a model may keep
    colours: Array | None = None  # (k,) if a model's legend has settled them
    profiles: Profiles | None = None
    owners: list[InputColumn] | None = None  # (d,) the features' columns, unless they are a vector

    def largest(self, count: int) -> Array:
        return np.argsort(-self.sizes, kind="stable")[:count]

    @property
    def is_profiled(self) -> bool:
        """Say whether the `traits` are medians and shares of categories."""
        return bool(self.profiles and self.owners) and self.words is None

    @property
    def legend(self) -> str:
        """Say how to read the `traits`."""
        if self.words is not None:
            return (
                "Words that are common in the cluster and rare outside it, and its most "
                "central rows."
            )
        if self.owners:
            return (
                "The columns in which the cluster differs most: its median, or its share of a "
                "category, and in brackets that of all rows."
            )
        return (
            "The centre's most unusual features, and their distance from the overall mean in "
            "standard deviations. For texts, --describe COLUMN shows words and examples instead."
        )

    def _profiles_with(self, cluster: int) -> Profiles | None:
        """Return the profiles, if they are what best describes this cluster."""
        profiles = self.profiles if self.owners else None
        return profiles if profiles and cluster in profiles.places else None

    def traits(self, cluster: int, count: int = 3) -> list[str]:
        """List what sets a cluster apart: its words, or its most unusual columns or features."""
        if self.words is not None:
            return [shorten(word) for word in self.words.get(cluster, [])]
        if profiles := self._profiles_with(cluster):
            return profiles.traits(cluster, count)
        return self.traits_of(self.centres[cluster], count)

    def traits_of_group(self, group: Array, count: int = 3) -> list[str]:
        """List what sets some clusters (g,) apart together. Medians cannot be added up."""
        votes: Counter[str] = Counter()
        for c in group.tolist():
            if profiles := self._profiles_with(c):
                for column in profiles.telling(c, count):
                    votes[column.tendency(profiles.places[c])] += self.sizes[c]
        if votes:
            half = self.sizes[group].sum() / 2
            ranked = votes.most_common(count)
            return [trait for trait, rows in ranked if rows > half] or [f"partly {ranked[0][0]}"]
        centre = np.average(self.centres[group], axis=0, weights=self.sizes[group] + 1e-9)
        return self.traits_of(centre, count)

    def traits_of(self, centre: Array, count: int = 3) -> list[str]:
        """Name the features in which a centre (d,) is most standard deviations from the mean."""
        scores = (centre - self.mean) / np.where(self.deviation > 0, self.deviation, np.inf)

        def trait(j: int) -> str:
            name = shorten(self.feature_names[j])
            own, mean = self.written(j, centre[j]), self.written(j, self.mean[j])
            if self.owners:
                return f"{name}: centre {own} (mean of all: {mean})"
            return f"{name} {own} ({scores[j]:+.1f} sd)"

        unusual = np.argsort(-np.abs(scores), kind="stable")[:count]
        return [trait(j) for j in unusual if abs(scores[j]) >= 0.05]

    def written(self, feature: int, value: float) -> str:
        """Write a feature's value as the share, date or number that it is."""
        if self.owners and self.owners[feature].categories:
            return share(value, 0)
        if self.owners and self.owners[feature].day_order:
            return day(value)
        return number(value, self.deviation[feature])

    def table(self, count: int = 10) -> str:
        """Lay out the largest clusters for a terminal."""
        about = "what sets it apart"
        if self.profiles and self.is_profiled:
            about += f" (medians and shares{' of a sample' if self.profiles.sampled else ''})"
        lines = [f"{'cluster':>7}  {'rows':>11}  {'share':>6}  {about}"]
        lines += [
            f"{c:>7}  {self.sizes[c]:>11,}  {share(self.sizes[c] / self.sizes.sum()):>6}  "
            f"{', '.join(self.traits(c, 2))}"
            for c in self.largest(count)
        ]
        if len(self.sizes) > count:
            lines.append(f"... and {len(self.sizes) - count:,} smaller clusters")
        return "\n".join(lines)


def cluster_count(k: int) -> str:
    return "1 cluster" if k == 1 else f"{k:,} clusters"
