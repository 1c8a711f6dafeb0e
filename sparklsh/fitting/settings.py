"""What a fit is asked to do."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Literal

from sparklsh.components import FAMILIES, Centres, Components
from sparklsh.errors import InputError, human_bytes

MAX_MODEL_BYTES = 1 << 30


@dataclass(frozen=True)
class Settings:
    family_name: str = "centres"
    k: int | None = None
    max_k: int = 10_000
    alpha: float = 1.0
    max_iter: int = 20
    tol: float = 1e-4
    seed: int = 0
    sampler: str = "auto"
    target_recall: float = 0.99
    sampled: bool = False
    cosine: bool = False
    max_radius: float | None = None
    join_modes: bool = True
    hash_family: str = "anchors"

    @property
    def family(self) -> type[Components]:
        return FAMILIES[self.family_name]

    @property
    def is_kmeans(self) -> bool:
        return self.family is Centres

    @property
    def finishing_mode(self) -> Literal["nearest", "soft"]:
        return "nearest" if self.is_kmeans else "soft"

    def component_bytes(self, dimension: int) -> int:
        return 8 * (1 + dimension + dimension**self.family.spread_rank)

    def most_components(self, dimension: int) -> int:
        return min(self.max_k, MAX_MODEL_BYTES // self.component_bytes(dimension))

    def widest(self) -> int:
        """The most dimensions at which even one component fits."""
        return bisect_right(range(1, MAX_MODEL_BYTES), MAX_MODEL_BYTES, key=self.component_bytes)

    def check_size(self, dimension: int, rows: int) -> None:
        k = min(self.k or 1, rows)
        size = k * self.component_bytes(dimension)
        if size > MAX_MODEL_BYTES:
            advice = "covarianceType 'diag', " if self.family_name == "full" else ""
            raise InputError(
                f"a model of {k:,} components in {dimension:,} dimensions needs "
                f"{human_bytes(size)} of memory, and the limit is {human_bytes(MAX_MODEL_BYTES)}. "
                f"Use {advice}a smaller k, or RandomProjection (--project) first."
            )
