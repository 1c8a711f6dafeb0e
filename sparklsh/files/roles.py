"""The role that each column of a table has."""

import logging
import re

import numpy as np

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.files.columns import Columns

log = logging.getLogger("sparklsh")


_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|index|idx|rowid|uid|zip|unnamed: 0))$|[a-z]I[dD]$")


def check_cells(columns: Columns, features: list[str], on_invalid: str) -> dict[str, int]:
    """The missing or bad cells of each column: an error, or a warning if they are provided for."""
    if columns.holds_vectors(features):
        if on_invalid == "impute":
            raise InputError(
                f"--on-invalid impute needs plain columns, and '{features[0]}' holds vectors"
            )
        return {}
    if gaps := columns.gaps(features):
        message = columns.describe_gaps(gaps)
        if on_invalid == "error":
            raise InputError(
                f"{message}. Mend them, leave those rows out with --on-invalid skip, or fill in "
                "each column's median with --on-invalid impute"
            )
        log.warning(
            "%s: %s", "skipping rows" if on_invalid == "skip" else "imputing medians", message
        )
    return gaps


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.search(name))


def warn_of_ids(features: list[str], sample: Array, rows: int) -> None:
    for name, values in zip(features, sample.T, strict=True):
        distinct = len(values) >= 10 and len(set(values)) == len(values)
        counter = distinct and np.ptp(values) < 1.5 * rows
        if (values == np.round(values)).all() and (counter or is_id_name(name)):
            log.warning(
                "feature '%s' looks like an id, not a measurement; --id carries it through, and "
                "--exclude leaves it out too",
                name,
            )
