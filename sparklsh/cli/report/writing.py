"""Write numbers, shares, dates and names as people read them."""

import math

import numpy as np

_DIGITS = 3  # significant ones; a whole part keeps all of its own
_PLAIN = (1e-9, 1e15)  # beyond these sizes, a reader would have to count zeros
_MOST_DECIMALS = 11  # so many show three digits of the smallest plain number


def number(value: float, spread: float = 0) -> str:
    """Write 191,400 or 0.0312. Values with a small `spread` get the digits that tell them apart."""
    if math.isnan(value):
        return "none"
    if value == 0:
        return "0"
    if not _PLAIN[0] <= abs(value) < _PLAIN[1]:
        return f"{value:.{_DIGITS}g}"
    size = min(abs(value), 10 * spread) if spread > 0 else abs(value)
    decimals = min(max(_DIGITS - 1 - math.floor(math.log10(size)), 0), _MOST_DECIMALS)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").removesuffix(".") if decimals else text


def share(value: float, decimals: int = 1) -> str:
    """Write a percentage, which is 0% only for none and 100% only for all."""
    least = 10.0**-decimals / 100
    if 0 < value < least:
        return f"<{least:.{decimals}%}"
    if 1 - least < value < 1 - 1e-12:  # a sum of all weights may be off by so much
        return f">{1 - least:.{decimals}%}"
    return f"{value:.{decimals}%}"


def day(days: float) -> str:
    """Write the day that is so many after 1970-01-01."""
    return "none" if math.isnan(days) else str(np.datetime64(math.floor(days), "D"))


def shorten(name: str, most: int = 60) -> str:
    """Cut a text short, and blank its control characters, which a terminal would obey."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= most else name[: most - 1] + "…"
