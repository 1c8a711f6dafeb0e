"""Between a fitted model and what its folder holds, whichever file system brings the parts."""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparklsh.errors import InputError
from sparklsh.fit.fitted import Fitted, Totals
from sparklsh.model.families import FAMILIES, LowRank, Summable
from sparklsh.saved import schema
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.search.hashing.projection import Projection, RandomMatrix

State = dict[str, Any]


def checked_metadata(line: str | None, path: str) -> dict[str, Any]:
    """A folder's metadata, from its one line, which is None if there is none."""
    if line is None:
        raise InputError(f"there is no saved model at {path}")
    metadata = json.loads(line)
    if not metadata["class"].startswith("sparklsh."):
        raise InputError(f"{path} holds a {metadata['class']}, which sparklsh did not save")
    schema.check_version(metadata.get("formatVersion"), f"the model at {path}")
    return metadata


def joined_chunks(table: pa.Table) -> bytes:
    """An archive, from the table that it was cut into."""
    chunks = [chunk.as_buffer() for chunk in table["chunk"]]
    return b"".join(chunks[place] for place in np.argsort(table["number"]))


def state_of(fitted: Fitted, totals: Totals, preparation: Preparation | None) -> State:
    """All of a clustering model but its table of components."""
    components = fitted.components
    return {
        "family": next(name for name, cls in FAMILIES.items() if cls is type(components)),
        "coordinates": fitted.space,
        "prices": components.prices,
        "rank": components.rank if isinstance(components, LowRank) else None,
        "index": fitted.index,
        "totals": totals,
        "preparation": preparation,
    }


def fitted_from(state: State, tables: Iterable[pa.Table], path: str) -> Fitted:
    """A clustering model, from its state and the parts of its table of components."""
    family, k = FAMILIES[state["family"]], len(state["totals"].sizes)
    space = state["coordinates"]
    width = len(space.origin)
    is_summable = issubclass(family, Summable)
    shape = family.covariance_shape(width) if is_summable else (state["rank"] + 1, width)  # type: ignore[attr-defined]
    columns = {
        "weight": np.full(k, np.nan),
        "mean": np.empty((k, width)),
        "covariance": np.empty((k, *shape)),
    }
    count = 0
    for table in tables:
        clusters = table["cluster"].to_numpy()
        count += len(table)
        for name, values in columns.items():
            saved = table[name].combine_chunks()
            flat = saved if name == "weight" else saved.flatten()
            values[clusters] = flat.to_numpy().reshape(-1, *values.shape[1:])
    if count != k or np.isnan(columns["weight"]).any():
        raise InputError(f"the model at {path} is damaged: it should hold {k} components")
    components = family(columns["weight"], columns["mean"], columns["covariance"], state["prices"])
    if isinstance(components, LowRank):
        components = replace(components, shape=space.shape)
    return Fitted(components, space, state["index"])


def projection_from(state: State) -> Projection:
    matrix = state["matrix"] and RandomMatrix(**schema.RANDOM_MATRIX.arguments(state["matrix"]))
    return Projection(state["width"], matrix, state["axes"], state["distortion"])
