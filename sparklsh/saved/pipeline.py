"""Reads a saved `PipelineModel` without Spark, and finds the stages that lead to its last."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq

from sparklsh.errors import InputError
from sparklsh.saved.folders import ArrowFiles
from sparklsh.saved.models import ModelFolder, projection_from
from sparklsh.saved.preparation.steps import Imputing, Preparation

_PIPELINES = ("pyspark.ml.pipeline.PipelineModel", "org.apache.spark.ml.PipelineModel")
_CLUSTERINGS = ("sparklsh.LSHKMeansModel", "sparklsh.LSHGaussianMixtureModel")
_ENCODER = "sparklsh.TableEncoderModel"
_PROJECTION = "sparklsh.RandomProjectionModel"


@dataclass
class ArrowFolder(ModelFolder):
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


@dataclass(frozen=True, eq=False)
class Stage:
    """Holds what one stage does to its rows, and whether it lets an invalid one pass."""

    preparation: Preparation
    skips: bool
    drops: bool = False  # whether a skipped row is gone, so that no later stage can refuse it


def stage_folders(folder: ArrowFolder) -> list[ArrowFolder]:
    """List a pipeline's stages, which end in a clustering model. A lone model is one stage."""
    found = list(_flattened(folder))
    if not found:
        raise InputError(f"the pipeline at {folder.path} has no stages")
    *earlier, (last_class, last) = found
    for kind, _ in earlier:
        if kind not in (_ENCODER, _PROJECTION):
            raise InputError(
                f"the pipeline at {folder.path} has a {kind} before its last stage. Without Spark, "
                "only a TableEncoderModel or a RandomProjectionModel can run there"
            )
    if last_class not in _CLUSTERINGS:
        verb = "holds" if last is folder else "ends in"
        raise InputError(f"{folder.path} {verb} a {last_class}, not a k-means or mixture model")
    return [stage for _, stage in found]


def _flattened(folder: ArrowFolder) -> Iterator[tuple[str, ArrowFolder]]:
    """Yield each stage's class and folder, through any pipelines within the pipeline."""
    if not (line := folder.text("metadata")):
        raise InputError(f"there is no saved model at {folder.path}")
    metadata = json.loads(line)
    if metadata["class"] not in _PIPELINES:
        yield metadata["class"], folder
        return
    uids = metadata["paramMap"]["stageUids"]
    digits = len(str(len(uids)))
    for place, uid in enumerate(uids):
        yield from _flattened(replace(folder, path=f"{folder.path}/stages/{place:0{digits}}_{uid}"))


def written_by(folders: list[ArrowFolder]) -> list[str]:
    """List the columns that these stages add, in lower case, since Spark ignores case."""
    return [folder.params["outputCol"].lower() for folder in folders]


def leading_to(stage: Stage, earlier: list[ArrowFolder]) -> list[Stage]:
    """Follow a stage's input back through the earlier ones. The result ends with that stage."""
    outputs = written_by(earlier)
    made = [name for name in stage.preparation.names if name.lower() in outputs]
    if not made:
        return [stage]
    if stage.preparation.kind != "vector":
        raise InputError(
            f"a stage takes an earlier stage's '{made[0]}' among plain columns, which needs Spark"
        )
    place = outputs.index(made[0].lower())
    return [*leading_to(_read(earlier[place]), earlier[:place]), stage]


def _read(folder: ArrowFolder) -> Stage:
    handling = folder.params["handleInvalid"]
    skips = handling == "skip"
    if folder.metadata["class"] == _ENCODER:
        preparation = folder.state()["preparation"]
        if handling != "impute":
            preparation = preparation.without(Imputing)
        return Stage(preparation, skips, drops=skips)
    projection = projection_from(folder.state())
    vectors = Preparation.of_vectors(folder.params["inputCol"], projection.width)
    return Stage(replace(vectors, steps=[projection]), skips)
