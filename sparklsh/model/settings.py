"""What a fit is asked to do."""

from bisect import bisect_right
from dataclasses import dataclass, field

from sparklsh.errors import CONNECT_ADVICE, InputError, human_bytes
from sparklsh.machine import largest_model_bytes
from sparklsh.model.families import FAMILIES, Centres, Components, Diagonal, ExplicitComponents
from sparklsh.options import KMEANS, MIXTURE

WIDE = 128  # columns; beyond, rows are embeddings or images, and full covariances cost too much


@dataclass(frozen=True)
class Settings:
    """Says what a fit is to do. `sparklsh.options` describes the option behind each field."""

    family_name: str = "centres"
    k: int | None = None
    max_k: int = KMEANS["maxK"].default
    alpha: float = KMEANS["alpha"].default
    max_iter: int = KMEANS["maxIter"].default
    tol: float = KMEANS["tol"].default
    stop_early: bool = True  # true unless the user set `tol`; small gains may then end a fit
    seed: int = KMEANS["seed"].default
    sampler: str = KMEANS["sampler"].default
    target_recall: float = KMEANS["targetRecall"].default
    sampled: bool = False  # whether each row's cluster is drawn from its posterior
    cosine: bool = False
    max_radius: float | None = None
    join_modes: bool = MIXTURE["joinModes"].default
    mini_batches: int | None = None
    max_size_ratio: float | None = None
    random_start: bool = False
    rank: int = MIXTURE["rank"].default
    has_start: bool = False  # whether the user gave starting centres or a model
    model_bytes: int = field(default_factory=largest_model_bytes)  # the most that one may take

    @property
    def family(self) -> type[Components]:
        return FAMILIES[self.family_name]

    @property
    def is_kmeans(self) -> bool:
        """Say whether each row simply takes its nearest centre."""
        return self.family.shares_variance and not self.sampled

    @property
    def runs_em(self) -> bool:
        """Say whether the fit ends in the mixture's loop.

        That loop also draws k-means's centres, and revises an inferred k. But where sizes are
        bounded, they decide where centres belong, and k stays as it was inferred.
        """
        if self.k is None:
            return self.max_radius is None and self.max_size_ratio is None
        return not self.is_kmeans

    @property
    def wants_no_short_cuts(self) -> bool:
        """Say whether the sampler is one that users choose to get no short cuts."""
        return self.sampler == "exact" or self.only_draws

    @property
    def only_draws(self) -> bool:
        """Say whether the sampler exists to draw from the posterior."""
        return self.sampler in ("bounds", "collisions", "tables")

    @property
    def may_round(self) -> bool:
        """Say whether rows may be cached rounded. DP-means must see each row as it is."""
        return not self.wants_no_short_cuts and self.max_radius is None

    def start_family(self, dimension: int) -> type[ExplicitComponents]:
        """Return the family to start with. A simpler one places low-rank components first."""
        family = self.family
        if issubclass(family, ExplicitComponents):
            return family
        return Centres if dimension > WIDE else Diagonal

    def bytes_each(self, dimension: int) -> int:
        """Return the size of one component's weight, mean and covariance."""
        family = self.family
        if issubclass(family, ExplicitComponents):
            return 8 * (1 + dimension + dimension**family.covariance_axes)
        return 8 * (1 + dimension * (1 + min(self.rank + 1, dimension)))

    def _shared_bytes(self, dimension: int) -> int:
        return 0 if issubclass(self.family, ExplicitComponents) else 8 * dimension**2

    def _model_bytes(self, dimension: int, k: int = 1) -> int:
        return k * self.bytes_each(dimension) + self._shared_bytes(dimension)

    def components_that_fit(self, dimension: int) -> int:
        return (self.model_bytes - self._shared_bytes(dimension)) // self.bytes_each(dimension)

    def most_components(self, dimension: int) -> int:
        return min(self.max_k, self.components_that_fit(dimension))

    def widest(self) -> int:
        """Return the most dimensions at which even one component fits."""
        limit = self.model_bytes
        return bisect_right(range(1, limit), limit, key=self._model_bytes)

    def check_size(self, dimension: int, rows: int) -> None:
        k = min(self.k or 1, rows)
        size = self._model_bytes(dimension, k)
        if size > self.model_bytes:
            raise InputError(
                f"a model of {k:,} components in {dimension:,} dimensions needs "
                f"{human_bytes(size)} of memory, and the limit on this driver is "
                f"{human_bytes(self.model_bytes)}. Use {self.family.smaller_choice}a smaller k, "
                "RandomProjection (--project) first, or a driver with more memory; "
                f"{CONNECT_ADVICE}."
            )
