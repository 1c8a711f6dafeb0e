"""Component families: log density, additive statistics, and the update from those statistics."""

from sparklsh.components.axis_aligned import Centres, Diagonal, Spherical
from sparklsh.components.base import Components, Mode
from sparklsh.components.full import Full

FAMILIES: dict[str, type[Components]] = {
    "centres": Centres,
    "spherical": Spherical,
    "diag": Diagonal,
    "full": Full,
}
__all__ = ["FAMILIES", "Centres", "Components", "Diagonal", "Full", "Mode", "Spherical"]
