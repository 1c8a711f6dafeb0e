"""A treemap: boxes whose areas follow some sizes, with neighbours in the order side by side."""

from typing import NamedTuple

import numpy as np

from sparklsh.arrays import Array


class Box(NamedTuple):
    left: float
    top: float
    width: float
    height: float


WHOLE_MAP = Box(0, 0, 100, 62.5)  # in hundredths of its width


def tiled(sizes: Array, box: Box) -> list[Box]:
    """Cut the order where it is most nearly halved, and the box across its longer side."""
    if len(sizes) == 1:
        return [box]
    shares = np.cumsum(sizes)[:-1] / sizes.sum()
    cut = int(np.abs(shares - 0.5).argmin())
    if box.width >= box.height:
        first = box._replace(width=box.width * shares[cut])
        second = box._replace(left=box.left + first.width, width=box.width - first.width)
    else:
        first = box._replace(height=box.height * shares[cut])
        second = box._replace(top=box.top + first.height, height=box.height - first.height)
    return tiled(sizes[: cut + 1], first) + tiled(sizes[cut + 1 :], second)
