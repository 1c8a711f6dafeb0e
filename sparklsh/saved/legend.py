"""A legend lets an update's report show each cluster as the earlier reports did."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sparklsh.arrays import Array


@dataclass(frozen=True, eq=False)
class Legend:
    """Holds the clusters' sizes, colours and words. Models are passed around, so it has no text."""

    sizes: Array  # (k,) the rows of the fit and of all its updates
    colours: list[str] = field(default_factory=list)  # of the first clusters, which were reported
    words: dict[int, list[str]] = field(default_factory=dict)  # by cluster

    def after(self, new_rows: list[int]) -> Self:
        """Add each cluster's rows in an update, which may have opened more clusters."""
        sizes = np.array(new_rows)
        sizes[: len(self.sizes)] += self.sizes
        return replace(self, sizes=sizes)

    def entry(self) -> dict[str, Any]:
        """Return plain values for a model's state. A release that lacked a record would refuse."""
        return {"sizes": self.sizes, "colours": self.colours, "words": list(self.words.items())}

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> Self:
        return cls(entry["sizes"], entry["colours"], dict(entry["words"]))
