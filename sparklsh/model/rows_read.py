"""How many of the rows a fit reads. Packing asks too, so that it caches no more."""

from dataclasses import dataclass

from sparklsh.model.rows.folds import Part, in_whole_folds
from sparklsh.model.rows.sample import sample_size
from sparklsh.model.settings import Settings
from sparklsh.model.space import SMALL_TABLE_VALUES

CALIBRATION_ROWS = 4000  # as many as a calibration sample takes at the default recall
SEEDED_UP_TO = 256  # centres; among more, the loop's moves do as well as seeds, and sooner
# With so many rows for each mean's worth of parameters, more would gain under 0.2%.
_AMPLE_ROWS = 500
_LEAST_ROWS = 1 << 19  # which take about as long as the fixed cost of the steps' jobs
_MIN_SAMPLE = 32_768  # rows, which cost the driver about as much as one job does
_SEARCH_SAMPLE = 49_152  # where k is unknown; it shows thousands of clusters
_MARGIN = 1.25  # for rows that turn out to be copies, or invalid


def kernels_needed(settings: Settings) -> tuple[str, ...]:
    """Those that a fit will most likely use, in that order. They compile while it packs."""
    if (settings.k or 0) <= SEEDED_UP_TO or settings.sampler not in ("auto", "signs"):
        return ()
    return ("scan", "sums") + ("densities",) * (not settings.family.shares_variance)


def first_sample_size(settings: Settings, dimension: int) -> int:
    if settings.k is None:
        return sample_size(_SEARCH_SAMPLE, 1, dimension)
    return sample_size(_MIN_SAMPLE, 1 if settings.has_start else settings.k, dimension)


def ample_rows(settings: Settings, k: int, dimension: int) -> float:
    """So many rows fit k components about as well as any number would."""
    means_worth = (settings.bytes_each(dimension) // 8 - 1) // dimension
    return max(
        _LEAST_ROWS, _AMPLE_ROWS * k * (1 if settings.family.shares_variance else means_worth)
    )


def share_read(settings: Settings, k: int | None, rows: float, dimension: int) -> float:
    """The share of so many distinct rows, of equal weight, that a fit's updates read."""
    asks_for_all = settings.has_start or settings.mini_batches or not settings.stop_early
    if k is None or asks_for_all or not (settings.may_round and settings.tol):
        return 1.0
    return in_whole_folds(ample_rows(settings, k, dimension) / rows)


@dataclass(frozen=True)
class CachedShares:
    """The shares of the rows that are cached: as they are, and at least as bytes."""

    exact: float = 1.0
    rounded: float = 1.0

    @classmethod
    def guess(cls, settings: Settings, rows: int, dimension: int) -> "CachedShares":
        """From a count of all rows, valid or not. A wrong guess costs only time."""
        if not settings.may_round or rows * dimension <= SMALL_TABLE_VALUES:
            return cls()
        exact = in_whole_folds(_MARGIN * first_sample_size(settings, dimension) / rows)
        return cls(exact, max(exact, share_read(settings, settings.k, rows / _MARGIN, dimension)))

    def covers(self, part: Part, rounded: bool) -> bool:
        return part.high <= (self.rounded if rounded else self.exact)
