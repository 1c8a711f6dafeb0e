"""Decide how many of the rows a fit reads, so that no more than those need be cached."""

from dataclasses import dataclass

from sparklsh.model.rows.folds import HashRange, in_whole_folds
from sparklsh.model.rows.sample import sample_size
from sparklsh.model.settings import Settings
from sparklsh.model.space import SMALL_TABLE_VALUES

CALIBRATION_ROWS = 4000  # A sampler is tuned on this many rows, at the default recall.
SEEDED_UP_TO = 256  # For a larger k, random rows and the loop's moves do as well as k-means++.
_AMPLE_ROWS = 500  # More rows than this for each mean would lower the cost by under 0.2%.
_LEAST_ROWS = 1 << 19  # Reading fewer rows saves little beside the fixed cost of the steps' jobs.
_MIN_SAMPLE = 32_768  # A sample of this many rows costs the driver about as much as one job.
_SEARCH_SAMPLE = 49_152  # A sample of this many rows can show thousands of clusters.
# k-means needs no last look if it has read all rows, which repays reading a third more of them.
_NEARLY_ALL = 0.75
_MARGIN = 1.25  # The cache allows this factor for rows that turn out to be copies, or invalid.


def kernels_needed(settings: Settings) -> tuple[str, ...]:
    """Name the kernels that a fit will most likely use, so that they can compile beforehand."""
    if (settings.k or 0) <= SEEDED_UP_TO or settings.sampler not in ("auto", "signs"):
        return ()
    if settings.family.shares_variance:
        return ("rows", "scan", "sums")
    return ("rows", "scan", "sums", "densities")


def first_sample_size(settings: Settings, dimension: int) -> int:
    """Return the number of rows in the driver's sample."""
    if settings.k is None:
        return sample_size(_SEARCH_SAMPLE, 1, dimension)
    return sample_size(_MIN_SAMPLE, 1 if settings.has_start else settings.k, dimension)


def ample_rows(settings: Settings, k: int, dimension: int) -> float:
    """Return the number of rows that fit k components about as well as any more would."""
    rows_each = _AMPLE_ROWS
    if not settings.family.shares_variance:
        parameters = settings.bytes_each(dimension) // 8 - 1  # of a mean and a covariance
        rows_each *= parameters // dimension
    return max(_LEAST_ROWS, k * rows_each)


def share_read(settings: Settings, k: int | None, rows: float, dimension: int) -> float:
    """Return the share of a table that a fit's steps read, given its number of effective rows."""
    wants_all = settings.has_start or settings.mini_batches or not settings.stop_early
    if k is None or wants_all or not settings.tol or not settings.may_round:
        return 1.0
    share = in_whole_folds(ample_rows(settings, k, dimension) / rows)
    if share >= _NEARLY_ALL and not settings.runs_em and not settings.max_size_ratio:
        return 1.0
    return share


@dataclass(frozen=True)
class CachedShares:
    """Says how much of a table is cached."""

    exact: float = 1.0  # the share of the rows that are cached as they are
    rounded: float = 1.0  # the share that are cached either so, or rounded to bytes

    @classmethod
    def guess(cls, settings: Settings, rows: int, dimension: int) -> "CachedShares":
        """Guess from a count of all rows, valid or not. A wrong guess costs only time."""
        if not settings.may_round or rows * dimension <= SMALL_TABLE_VALUES:
            return cls()
        exact = in_whole_folds(_MARGIN * first_sample_size(settings, dimension) / rows)
        return cls(exact, max(exact, share_read(settings, settings.k, rows / _MARGIN, dimension)))

    def covers(self, part: HashRange, rounded: bool) -> bool:
        return part.high <= (self.rounded if rounded else self.exact)
