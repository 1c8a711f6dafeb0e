"""A command's model with the steps that come before it: saving, loading and applying them."""

from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession

from sparklsh.engine.store.filesystem import file_system
from sparklsh.errors import InputError
from sparklsh.files.preprocessing import FEATURES
from sparklsh.formats.preprocessing import FILE_NAME, Preprocessing
from sparklsh.ml.clustering import ClusteringModel
from sparklsh.ml.estimator import OTHER_OUTPUTS
from sparklsh.ml.persistence import load_any
from sparklsh.ml.projection import RandomProjectionModel

PROJECTED = "sparklsh_projected"


@dataclass(frozen=True)
class Bundle:
    """A model folder: the model itself, with the steps that come before it."""

    model: ClusteringModel
    preprocessing: Preprocessing
    projection: RandomProjectionModel | None

    def save(self, spark: SparkSession, path: str) -> None:
        self.model.copy().setFeaturesCol("projected" if self.projection else "features").save(path)
        file_system(spark).write_text(f"{path}/{FILE_NAME}", self.preprocessing.to_json())
        if self.projection:
            self.projection.copy().setInputCol("features").setOutputCol("projected").save(
                f"{path}/projection"
            )

    @classmethod
    def load(cls, spark: SparkSession, path: str) -> "Bundle":
        files = file_system(spark)
        if not files.exists(f"{path}/metadata") and files.exists(f"{path}/model/metadata"):
            path = f"{path}/model"
        model = load_any(spark, path)
        if not isinstance(model, ClusteringModel):
            raise InputError(
                f"{path} holds a {type(model).__name__}, not a k-means or mixture model"
            )
        steps = Preprocessing([model.getFeaturesCol()], True, model.numFeatures)
        if files.exists(saved := f"{path}/{FILE_NAME}"):  # a model saved from Python has none
            steps = Preprocessing.from_json(files.read_text(saved), saved)
        return cls(model, steps, load_any(spark, f"{path}/projection") if steps.projected else None)

    def on_invalid(self, flag: str | None) -> str:
        """What an --on-invalid means for this model. Unless it is given, impute if the fit did."""
        if flag == "impute" and not self.preprocessing.medians:
            raise InputError("this model holds no medians; fit it with --on-invalid impute")
        return flag or ("impute" if self.preprocessing.medians else "error")


def handling(on_invalid: str) -> str:
    """The `handleInvalid` for an --on-invalid. After imputing, what is still bad is an error."""
    return "skip" if on_invalid == "skip" else "error"


def projected(
    frame: DataFrame, projection: RandomProjectionModel | None, on_invalid: str
) -> tuple[DataFrame, str]:
    """The frame with the column that the model takes, and that column's name."""
    if projection is None:
        return frame, FEATURES
    step = (
        projection.copy()
        .setInputCol(FEATURES)
        .setOutputCol(PROJECTED)
        .setHandleInvalid(handling(on_invalid))
    )
    return step.transform(frame), PROJECTED


def applied(model: ClusteringModel, column: str, on_invalid: str) -> ClusteringModel:
    """A copy that adds `prediction`, and no other output but the nearest clusters."""
    extras = [name for name in OTHER_OUTPUTS if model.hasParam(name) and name != "nearestCol"]
    return model.copy()._assign(
        featuresCol=column,
        predictionCol="prediction",
        handleInvalid=handling(on_invalid),
        **dict.fromkeys(extras, ""),
    )
