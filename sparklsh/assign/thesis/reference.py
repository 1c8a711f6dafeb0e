"""The range in which the thesis's two samplers keep their promise."""

import numpy as np

from sparklsh.errors import InputError, human_bytes

_MAX_SEPARATION = 0.01  # the thesis's analysis needs its alpha small
_MAX_HASH_BYTES = 256 << 20  # they are broadcast in each step


def separation(alpha: float) -> float:
    """The thesis's separation probability, which its analysis needs to be small."""
    return min(alpha, _MAX_SEPARATION)


def reach(name: str, k: int, dimension: int, alpha: float) -> float:
    """L = ln(k / alpha): the thesis neglects components whose r^2 is larger."""
    limit = float(np.log(k / separation(alpha)))
    if dimension / 2 > limit:
        raise InputError(
            f"sampler '{name}' is out of range at d={dimension}, k={k}: a row's own component has "
            f"r^2 near {dimension / 2:g}, beyond the {limit:.1f} that its hashes resolve. "
            "Use sampler 'auto'."
        )
    return limit


def check_hash_size(name: str, size: float) -> None:
    if size > _MAX_HASH_BYTES:
        raise InputError(
            f"sampler '{name}' would broadcast {human_bytes(size)} of hashes; its limit is "
            f"{human_bytes(_MAX_HASH_BYTES)}. Use sampler 'auto', or a smaller k."
        )
