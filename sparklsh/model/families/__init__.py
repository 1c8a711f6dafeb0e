"""The families of components: their densities, sufficient statistics and M steps."""

from sparklsh.model.families.axis_aligned import Centres, Diagonal, Spherical
from sparklsh.model.families.base import Components, ExplicitComponents, Mode
from sparklsh.model.families.full import Full
from sparklsh.model.families.low_rank import LowRank

FAMILIES: dict[str, type[Components]] = {
    "centres": Centres,
    "spherical": Spherical,
    "diag": Diagonal,
    "lowrank": LowRank,
    "full": Full,
}
__all__ = [
    "FAMILIES",
    "Centres",
    "Components",
    "Diagonal",
    "ExplicitComponents",
    "Full",
    "LowRank",
    "Mode",
    "Spherical",
]
