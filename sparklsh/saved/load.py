"""`sparklsh.load` opens a model's folder through PyArrow, with no Spark."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq

from sparklsh.errors import InputError
from sparklsh.saved.folders import ArrowFiles
from sparklsh.saved.local_inputs import InputReader
from sparklsh.saved.local_model import LocalModel
from sparklsh.saved.models import ModelFolder, read_clustering
from sparklsh.saved.preparation.steps import Preparation
from sparklsh.saved.swap import recover

_CLASSES = ("sparklsh.LSHKMeansModel", "sparklsh.LSHGaussianMixtureModel")


def load(path: str | os.PathLike[str]) -> LocalModel:
    """Open a saved k-means or mixture model without Spark, to label rows in this process.

    `path` is a folder that `save` or `sparklsh fit` wrote: local, or any URI that PyArrow reads.
    The result has `predict`, `nearest`, `centers` and `prices`.
    """
    files, path = ArrowFiles.of(os.fspath(path))
    recover(files, path)
    root = path.rstrip("/")
    folder = _ArrowFolder(files, root)
    if not folder.text("metadata") and folder.text("model/metadata"):
        folder = _ArrowFolder(files, f"{root}/model")
    if (kind := folder.metadata["class"]) not in _CLASSES:
        raise InputError(f"{path} holds a {kind}, not a k-means or mixture model")
    fitted, _, preparation = read_clustering(folder)
    if folder.params["sampler"] == "exact":
        fitted = replace(fitted, index=None)
    column = folder.params["featuresCol"]
    preparation = preparation or Preparation.of_vectors(column, fitted.components.dimension)
    reader = InputReader(preparation, column, "featuresCol" in folder.metadata["paramMap"])
    return LocalModel(fitted, reader, skips=folder.params["handleInvalid"] == "skip")


@dataclass
class _ArrowFolder(ModelFolder):
    files: ArrowFiles
    path: str

    def text(self, name: str) -> str | None:
        return "".join(map(self.files.read_text, self._parts(name))) or None

    def tables(self, name: str, columns: str) -> Iterator[pa.Table]:
        for system, part in map(self.files.locate, self._parts(name)):
            with system.open_input_file(part) as file:
                yield pq.ParquetFile(file).read()

    def _parts(self, name: str) -> list[str]:
        """List the entry itself if it is a file, and otherwise the files that Spark wrote in it."""
        entry = self.files.qualified(f"{self.path}/{name}")
        if self.files.is_file(entry):
            return [entry]
        return [f"{entry}/{n}" for n in self.files.children(entry) if n.startswith("part-")]
