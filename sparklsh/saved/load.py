"""Opening a model's folder through PyArrow."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from sparklsh.errors import InputError
from sparklsh.saved import archive, models
from sparklsh.saved.folders import ArrowFiles
from sparklsh.saved.local_inputs import Reader
from sparklsh.saved.local_model import LocalModel
from sparklsh.saved.migrations import format4
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.saved.swap import recover

_CLASSES = ("sparklsh.LSHKMeansModel", "sparklsh.LSHGaussianMixtureModel")


class _Folder:
    def __init__(self, store: ArrowFiles, path: str) -> None:
        self._store, self.path = store, path.rstrip("/")
        self._files, self._root = store.locate(store.qualified(self.path))

    def inside(self, name: str) -> "_Folder":
        return _Folder(self._store, f"{self.path}/{name}")

    def has(self, name: str) -> bool:
        return self._files.get_file_info(f"{self._root}/{name}").type != fs.FileType.NotFound

    def text(self, name: str) -> str:
        with self._files.open_input_stream(f"{self._root}/{name}") as stream:
            return stream.read().decode()

    def _parts(self, name: str) -> list[str]:
        """The files that Spark wrote in a subfolder."""
        found = self._files.get_file_info(fs.FileSelector(f"{self._root}/{name}", True))
        return sorted(f"{name}/{f.base_name}" for f in found if f.base_name.startswith("part-"))

    def metadata(self) -> dict[str, Any]:
        line = "".join(map(self.text, self._parts("metadata")))
        return models.checked_metadata(line or None, self.path)

    def tables(self, name: str) -> Iterator[pa.Table]:
        for part in self._parts(name):
            with self._files.open_input_file(f"{self._root}/{part}") as file:
                yield pq.ParquetFile(file).read()

    def state(self) -> models.State:
        if not (parts := list(self.tables("state"))):
            raise InputError(f"the model at {self.path} is damaged: it has no state")
        data = models.joined_chunks(pa.concat_tables(parts, promote_options="default"))
        return archive.loads(data, f"the model at {self.path}")


def load(path: str | os.PathLike[str]) -> LocalModel:
    """Open a saved k-means or mixture model without Spark, to label rows in this process.

    `path` is a folder that `save` or `sparklsh fit` wrote: local, or any URI that PyArrow reads.
    The result has `predict`, `nearest`, `centers` and `prices`.
    """
    store, path = ArrowFiles.of(os.fspath(path))
    recover(store, path)
    folder = _Folder(store, path)
    if not folder.has("metadata") and folder.has("model/metadata"):
        folder = folder.inside("model")
    metadata = folder.metadata()
    if metadata["class"] not in _CLASSES:
        raise InputError(f"{path} holds a {metadata['class']}, not a k-means or mixture model")
    params = metadata["defaultParamMap"] | metadata["paramMap"]
    state = folder.state()
    fitted = models.fitted_from(state, folder.tables("data"), folder.path)
    if metadata["formatVersion"] <= 4:
        fitted = format4.with_target(fitted, params["targetRecall"])
    if params["sampler"] == "exact":
        fitted = replace(fitted, index=None)
    preparation, given = state.get("preparation"), metadata["paramMap"].get("featuresCol")
    if "preparation" not in state and folder.has(format4.PREPARATION_FILE):
        preparation = format4.preparation_from(
            folder.text(format4.PREPARATION_FILE),
            lambda: models.projection_from(folder.inside("projection").state()),
        )
        given = None  # the command had named the prepared vectors
    column = given or metadata["defaultParamMap"]["featuresCol"]
    preparation = preparation or Preparation.of_vectors(column, fitted.components.dimension)
    reader = Reader(preparation, column, given is not None)
    return LocalModel(fitted, reader, params["handleInvalid"] == "skip")
