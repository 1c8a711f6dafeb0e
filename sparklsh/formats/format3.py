"""Format 3 as format 4. These work on the saved tree alone, so no code can change under them."""

from typing import Any

import numpy as np

from sparklsh.arrays import Array
from sparklsh.hashing.content import combine

Node = dict[str, Any]


def migrate_archive(tree: Node) -> Node:
    return tree


def migrate_preprocessing(saved: Node) -> Node:
    embedding = saved["embedding"] and saved["embedding"] | {"prompt": "", "in_pieces": False}
    return saved | {"embedding": embedding}


def row_ids(rows: Array) -> Array:
    """The hash of rows that formats 1 to 3 made a checkpoint's checksum of."""
    words = np.add(rows, 0.0, dtype=np.float64, order="C").view(np.uint64)
    return combine(words ^ words >> np.uint64(32))
