"""Finding a column by its name, in the same way with and without Spark."""

from collections.abc import Sequence

from sparklsh.errors import InputError


def place_of(name: str, columns: Sequence[object]) -> int:
    """The position of the column of this name; or, as in Spark, of this name in another case."""
    exact = [place for place, column in enumerate(columns) if column == name]
    alike = [place for place, column in enumerate(columns) if str(column).lower() == name.lower()]
    found = exact or alike
    if len(found) != 1:
        problem = "there is more than one column" if found else "there is no column"
        raise InputError(f"{problem} '{name}'; the columns are: {', '.join(map(str, columns))}")
    return found[0]
