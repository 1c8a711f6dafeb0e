"""Compare each cluster with the whole table, column by column: by medians, and by categories."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from sparklsh.arrays import Array
from sparklsh.cli.report.writing import day, number, share, shorten

_COMMONEST = 3  # so many values of a category are kept for each cluster
_LEAST_CONTRAST = 0.1  # a smaller difference from the whole table sets no cluster apart
_TIE = 1e-9  # a share of weight this near to a half is a half, whatever the order of summation
_YEARS = (1800, 2200)  # whole numbers in this range are written without a comma
_LONGEST_NAME = 40  # two such names, a column's and a value's, fill a terminal's line

Line = tuple[str, str, str]  # what is compared, the cluster's figure, and the whole table's


@dataclass(frozen=True, eq=False)
class Members:
    """Says of some rows which cluster each is in, and how much of the table it stands for."""

    places: Array  # (n,) among the p profiled clusters; p itself stands for all other clusters
    weights: Array  # (n,) positive
    count: int  # p

    def where(self, chosen: Array) -> "Members":
        return Members(self.places[chosen], self.weights[chosen], self.count)

    def sums(self, values: Array | float = 1.0) -> Array:
        """Return each cluster's weighted sum (p + 1,)."""
        return np.bincount(self.places, self.weights * values, self.count + 1)

    def medians(self, values: Array) -> Array:
        """Return each cluster's weighted median (p + 1,), or NaN where it has no rows."""
        totals = self.sums()
        order = np.lexsort((values, self.places))
        # Each cluster that has rows adds 1, so its median lies where this passes a half.
        reached = np.cumsum((self.weights / totals[self.places])[order])
        halves = np.arange(np.count_nonzero(totals)) + 0.5
        lower, upper = (order[np.searchsorted(reached, halves + tie)] for tie in (-_TIE, _TIE))
        medians = np.full(len(totals), np.nan)
        medians[totals > 0] = values[lower] / 2 + values[upper] / 2
        return medians


@dataclass(frozen=True, eq=False)
class Medians:
    """Profiles a column of numbers, or of dates as days since 1970. Gaps are left out."""

    name: str
    kind: Literal["number", "year", "date"]
    own: Array  # (p,)
    overall: float
    spread: float  # the median distance from `overall`
    # (p,) The chance that a cluster's row is above any row of the table, less that it is below.
    contrasts: Array

    @classmethod
    def of(cls, name: str, values: Array, members: Members, *, are_days: bool = False) -> Self:
        """Profile values (n,), of which at least one is finite."""
        is_known = np.isfinite(values)
        values, members = values[is_known], members.where(is_known)
        everyone = Members(np.zeros_like(members.places), members.weights, 0)
        (overall,) = everyone.medians(values)
        (spread,) = everyone.medians(np.abs(values - overall))

        distinct, codes = np.unique(values, return_inverse=True)
        shares = np.bincount(codes, members.weights) / members.weights.sum()
        ranks = np.cumsum(shares) - shares / 2
        totals = members.sums()
        contrasts = members.sums(2 * ranks[codes] - 1) / np.where(totals > 0, totals, 1)

        are_years = np.isin(distinct, np.arange(*_YEARS)).all()
        own = members.medians(values)[:-1]
        kind: Literal["number", "year", "date"] = "year" if are_years else "number"
        return cls(name, "date" if are_days else kind, own, overall, spread, contrasts[:-1])

    def _written(self, value: float) -> str:
        if self.kind == "date":
            return day(value)
        text = number(value, self.spread)
        return text.replace(",", "") if self.kind == "year" else text

    def lines(self, place: int) -> list[Line]:
        return [self.trait(place)]

    def trait(self, place: int) -> Line:
        name = shorten(self.name, _LONGEST_NAME)
        return name, self._written(self.own[place]), self._written(self.overall)

    def tendency(self, place: int) -> str:
        low, high = ("early", "late") if self.kind != "number" else ("low", "high")
        return f"{high if self.own[place] > self.overall else low} {self.trait(place)[0]}"


@dataclass(frozen=True, eq=False)
class Categories:
    """Profiles a column of few values. A gap counts as the value None."""

    name: str
    values: list[str | None]  # (v,)
    overall: Array  # (v,) shares of the whole table
    # (p, c + 1) A cluster's commonest values, and last the one that most exceeds `overall`.
    kept: Array
    shares: Array  # (p, c + 1)
    contrasts: Array  # (p,) that excess

    @classmethod
    def of(cls, name: str, values: list[str | None], codes: Array, members: Members) -> Self:
        """Profile rows that have the values at `codes` (n,). In a tie, the earlier value wins."""
        weights = np.zeros((members.count + 1, len(values)))
        np.add.at(weights, (members.places, codes), members.weights)
        overall = weights.sum(axis=0) / weights.sum()
        totals = weights[:-1].sum(axis=1, keepdims=True)
        shares = weights[:-1] / np.where(totals > 0, totals, 1)
        commonest = np.argsort(-_rounded(shares), axis=1, kind="stable")[:, :_COMMONEST]
        excess = _rounded(shares - overall)
        kept = np.column_stack([commonest, excess.argmax(axis=1)])
        kept_shares = np.take_along_axis(shares, kept, axis=1)
        return cls(name, values, overall, kept, kept_shares, excess.max(axis=1))

    def common(self, place: int) -> dict[int, float]:
        """Give the share of each kept value that the cluster has, the commonest first."""
        pairs = zip(self.kept[place].tolist(), self.shares[place].tolist(), strict=True)
        return {code: own for code, own in pairs if own > 0}

    def _line(self, code: int, own: float) -> Line:
        value = self.values[code]
        value = "(missing)" if value is None else shorten(value, _LONGEST_NAME)
        name = f"{shorten(self.name, _LONGEST_NAME)} = {value}"
        return name, share(own, 0), share(self.overall[code], 0)

    def lines(self, place: int) -> list[Line]:
        return [self._line(code, own) for code, own in self.common(place).items()]

    def trait(self, place: int) -> Line:
        return self._line(self.kept[place, -1], self.shares[place, -1])

    def tendency(self, place: int) -> str:
        return self.trait(place)[0]


@dataclass(frozen=True, eq=False)
class Profiles:
    """Holds the profiles of the largest clusters that have rows."""

    sizes: Array  # (k,) the rows of this table; after an update, a model has seen more
    places: dict[int, int]  # by cluster, its place in the columns' arrays
    columns: list[Medians | Categories]
    sampled: set[int]  # the clusters of which only some rows were read; -1 is the unprofiled ones
    rows_read: int
    weight: str | None = None  # the column that the rows are weighted by
    columns_left_out: int = 0  # for want of room

    def telling(self, cluster: int, count: int) -> list[Medians | Categories]:
        """List the columns in which a cluster differs most from the whole table."""
        place = self.places[cluster]
        found: list[Medians | Categories] = []
        contrasts = _rounded(np.abs([column.contrasts[place] for column in self.columns]))
        for j in np.argsort(-contrasts, kind="stable"):
            if contrasts[j] < _LEAST_CONTRAST or len(found) == count:
                break
            _, own, overall = self.columns[j].trait(place)
            if own != overall:
                found.append(self.columns[j])
        return found

    def traits(self, cluster: int, count: int) -> list[str]:
        lines = (column.trait(self.places[cluster]) for column in self.telling(cluster, count))
        return [f"{name}: {own} (all: {overall})" for name, own, overall in lines]


def _rounded(shares: Array) -> Array:
    """Round off what the order of summation changes, so that ties stay ties."""
    return np.round(shares, 9)
