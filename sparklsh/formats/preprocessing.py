"""What a command saves beside its model: the steps from a table's columns to the model's rows."""

import json
from dataclasses import dataclass, replace
from typing import Any

from sparklsh.arrays import Array
from sparklsh.formats import format1, format2, format3, schema
from sparklsh.texts.embedder import Embedder

FILE_NAME = "preprocessing.json"


@dataclass(frozen=True)
class Preprocessing:
    features: list[str]
    is_vector: bool  # one vector column, or one plain column per feature
    width: int
    mean: list[float] | None = None
    scale: list[float] | None = None
    projected: bool = False
    medians: list[float] | None = None  # stand in for missing cells
    embedding: dict[str, Any] | None = None  # `schema.EMBEDDER`, if the features are texts
    embedded: str | None = None  # the column of those texts' vectors, if the fit was given one

    def embedder_at(self, moved: str | None) -> Embedder | None:
        """The embedder, under the name that was saved unless it has moved."""
        if self.embedding is None:
            return None
        embedder = Embedder(**schema.EMBEDDER.arguments(self.embedding))
        return replace(embedder, model=Embedder.located(moved)) if moved else embedder

    @property
    def labels(self) -> list[str]:
        if not self.is_vector:
            return self.features
        return [f"{self.embedded or self.features[0]}[{i}]" for i in range(self.width)]

    def restored(self, points: Array) -> Array:
        """Standardised points in the input's units."""
        if self.mean is None or self.scale is None:
            return points
        return points * self.scale + self.mean

    def to_json(self) -> str:
        return json.dumps({"format": schema.VERSION} | schema.PREPROCESSING.of(self))

    @classmethod
    def from_json(cls, text: str, path: str) -> "Preprocessing":
        saved = json.loads(text)
        schema.check_version(saved["format"], path)
        for migration in (format1, format2, format3)[saved["format"] - 1 :]:
            saved = migration.migrate_preprocessing(saved)
        return cls(**schema.PREPROCESSING.arguments(saved))
