"""A saved model's folder: what it holds, and how every format of it is read.

`sparklsh.load` and the Spark models both read it here. They differ only in their `ModelFolder`.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from sparklsh.errors import InputError
from sparklsh.fit.fitted import Fitted, Totals
from sparklsh.model.families import FAMILIES, ExplicitComponents, LowRank
from sparklsh.saved import archive, schema
from sparklsh.saved.folders import FileSystem
from sparklsh.saved.legend import Legend
from sparklsh.saved.migrations import format4
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.saved.swap import recover
from sparklsh.search.hashing.projection import Projection, RandomMatrix

State = dict[str, Any]


class ModelFolder(ABC):
    """Reads the entries of a saved model. A subclass brings their texts and tables."""

    path: str

    @abstractmethod
    def text(self, name: str) -> str | None:
        """Return the text of a file, or of a folder that Spark wrote, or None if there is none."""

    @abstractmethod
    def tables(self, name: str, columns: str) -> Iterator[pa.Table]:
        """Yield the parts of a Parquet folder. `columns` is its schema in Spark's notation."""

    @cached_property
    def metadata(self) -> dict[str, Any]:
        """This has the model's class, uid and Params, as the current format would save them."""
        if not (line := self.text("metadata")):
            raise InputError(f"there is no saved model at {self.path}")
        metadata = json.loads(line)
        if not metadata["class"].startswith("sparklsh."):
            raise InputError(
                f"{self.path} holds a {metadata['class']}, which sparklsh did not save"
            )
        schema.check_version(metadata.get("formatVersion"), f"the model at {self.path}")
        if metadata["formatVersion"] <= 4 and self.text(format4.PREPARATION_FILE):
            # The command had named the prepared vectors, which a model now makes by itself.
            metadata["paramMap"].pop("featuresCol", None)
        return metadata

    @property
    def params(self) -> dict[str, Any]:
        return self.metadata["defaultParamMap"] | self.metadata["paramMap"]

    @cached_property
    def own_state(self) -> State:
        """This is the model's state, for those that read it more than once."""
        return self.state()

    def state(self, name: str = "state") -> State:
        """Read an archive from the table of chunks that it was cut into."""
        data = archive.from_chunks(self.tables(name, archive.CHUNK_TABLE))
        if not data:
            raise InputError(f"the model at {self.path} is damaged: it has no state")
        return archive.loads(data, f"the model at {self.path}")


def model_path(files: FileSystem, path: str) -> str:
    """Find a whole model, given its own folder or the output folder that holds it."""
    recover(files, path)
    root = path.rstrip("/")
    is_output = not files.exists(f"{root}/metadata") and files.exists(f"{root}/model/metadata")
    return f"{root}/model" if is_output else root


def state_of(
    fitted: Fitted, totals: Totals, preparation: Preparation | None, legend: Legend | None
) -> State:
    """Gather all that a clustering model saves besides its table of components."""
    components = fitted.components
    return {
        "family": next(name for name, cls in FAMILIES.items() if cls is type(components)),
        "coordinates": fitted.space,
        "prices": components.prices,
        "rank": components.rank if isinstance(components, LowRank) else None,
        "index": fitted.index,
        "totals": totals,
        "preparation": preparation,
        "legend": legend and legend.entry(),
    }


def read_clustering(folder: ModelFolder) -> tuple[Fitted, Totals, Preparation | None]:
    """Read a k-means or mixture model of any format."""
    state = folder.own_state
    fitted = _read_fitted(folder, state)
    totals = state["totals"]
    if "preparation" in state:
        return fitted, totals, state["preparation"]

    # Formats 1 to 4 kept the rest in the Params, and in files beside the state.
    fitted = format4.with_target(fitted, folder.params["targetRecall"])
    if totals.converged is None:  # format 1 did not save it
        totals = replace(totals, converged=len(totals.history) < folder.params["maxIter"])
    preparation = None
    if text := folder.text(format4.PREPARATION_FILE):
        preparation = format4.preparation_from(
            text, lambda: projection_from(folder.state("projection/state"))
        )
    return fitted, totals, preparation


def read_legend(folder: ModelFolder) -> Legend | None:
    """Read a clustering model's legend, which it has if a command has reported on it."""
    entry = folder.own_state.get("legend")
    return Legend.from_entry(entry) if entry else None


def _read_fitted(folder: ModelFolder, state: State) -> Fitted:
    """Build a clustering model from its state and its table of components."""
    family, space = FAMILIES[state["family"]], state["coordinates"]
    k, d = len(state["totals"].sizes), len(space.origin)
    shape = (
        family.covariance_shape(d)
        if issubclass(family, ExplicitComponents)
        else (state["rank"] + 1, d)
    )
    weights, means, covariances = np.full(k, np.nan), np.empty((k, d)), np.empty((k, *shape))
    count = 0
    for table in folder.tables("data", schema.COMPONENT_TABLE):
        clusters = table["cluster"].to_numpy()
        weights[clusters] = table["weight"].to_numpy()
        for name, values in (("mean", means), ("covariance", covariances)):
            saved = table[name].combine_chunks().flatten().to_numpy()
            values[clusters] = saved.reshape(-1, *values.shape[1:])
        count += len(table)
    if count != k or np.isnan(weights).any():
        raise InputError(f"the model at {folder.path} is damaged: it should hold {k} components")
    components = family(weights, means, covariances, state["prices"])
    if isinstance(components, LowRank):
        components = replace(components, unwhitening=space.unwhitening)
    return Fitted(components, space, state["index"])


def projection_from(state: State) -> Projection:
    """Build a projection from the state that a `RandomProjectionModel` saved."""
    matrix = state["matrix"] and RandomMatrix(**schema.RANDOM_MATRIX.arguments(state["matrix"]))
    return Projection(state["width"], matrix, state["axes"], state["distortion"])
