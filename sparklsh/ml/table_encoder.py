"""What the commands do to a table's columns, as a pyspark.ml estimator."""

import logging
from functools import partial
from typing import Self

import numpy as np
from pyspark.ml import Model
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StringType

from sparklsh.errors import InputError, NoRowsError
from sparklsh.ml.params import KeywordEstimator, with_params
from sparklsh.ml.persistence import Saveable
from sparklsh.options import TABLE_ENCODER
from sparklsh.saved import archive
from sparklsh.saved.preparation.cells import decimal_mark
from sparklsh.saved.preparation.columns import InputColumn
from sparklsh.saved.preparation.steps import Imputing, Preparation
from sparklsh.spark import storage
from sparklsh.spark.batches import Batches
from sparklsh.spark.data import require_batch
from sparklsh.spark.features import (
    Batch,
    FeatureSource,
    as_vector,
    count_rows,
    find_field,
    is_vector,
    quoted,
    require_absent,
)
from sparklsh.spark.jobs.tables import (
    Unprepared,
    check_numbers,
    dates_and_categories,
    text_profiles,
)
from sparklsh.spark.predict import SomeRows, with_rows
from sparklsh.spark.preparing import numbers_of
from sparklsh.spark.session import check_versions

log = logging.getLogger("sparklsh")


@with_params(TABLE_ENCODER)
class TableEncoderModel(Model, Saveable):
    """Adds a column of Vectors, whose metadata names each feature.

    >>> df = spark.createDataFrame([(2.0, "free"), (5.0, "pro")], ["spend", "plan"])
    >>> TableEncoder(inputCols=["spend", "plan"]).fit(df).transform(df).first().features
    DenseVector([2.0, 1.0, 0.0])
    """

    def __init__(self, preparation: Preparation) -> None:
        super().__init__()
        self._preparation = preparation

    def _transform(self, dataset: DataFrame) -> DataFrame:
        preparation, output = self._preparation, self.getOutputCol()
        if list(map(str.lower, self.getInputCols())) != list(map(str.lower, preparation.names)):
            raise InputError(
                f"this model was fitted on {', '.join(preparation.names)}; rename the table's "
                "columns, and not inputCols"
            )
        if self.getHandleInvalid() != "impute":
            preparation = preparation.without(Imputing)
        elif not preparation.step(Imputing):
            raise InputError("this model holds no medians; fit it with handleInvalid='impute'")
        require_absent(dataset, [output])
        skip = self.getHandleInvalid() == "skip"
        source = _gathered(dataset, preparation, output)
        encode = partial(_encode, preparation, skip)
        found = with_rows(source, preparation.width, encode, preparation.outputs, output)
        if skip:
            found = found.where(quoted(output).isNotNull())
        names = [{"idx": i, "name": name} for i, name in enumerate(preparation.feature_names)]
        metadata = {"ml_attr": {"num_attrs": len(names), "attrs": {"numeric": names}}}
        vectors = as_vector(quoted(output)).alias(output, metadata=metadata)
        return found.select(*map(quoted, dataset.columns), vectors)

    def _save_data(self, spark: SparkSession, path: str) -> None:
        state = {"preparation": self._preparation}
        storage.write_bytes(spark, f"{path}/state", archive.dumps(state))

    @classmethod
    def _load_data(cls, spark: SparkSession, path: str) -> Self:
        return cls(storage.SparkFolder(spark, path).state()["preparation"])


@with_params(TABLE_ENCODER)
class TableEncoder(KeywordEstimator, Saveable):
    """Turns numbers, categories and dates into one Vector, and takes logs of skewed amounts.

    >>> df = spark.createDataFrame([(2.0,), (None,), (4.0,)], ["spend"])
    >>> model = TableEncoder(inputCols=["spend"], handleInvalid="impute").fit(df)
    >>> [float(row.features[0]) for row in model.transform(df).collect()]
    [2.0, 3.0, 4.0]
    """

    def __init__(self, inputCols: list[str] | None = None, **params: object) -> None:
        super().__init__()
        self.setParams(inputCols=inputCols, **params)

    def _fit(self, dataset: DataFrame) -> TableEncoderModel:
        require_batch(dataset)
        check_versions(dataset.sparkSession)
        if not self.getInputCols():
            raise InputError("inputCols is missing; name the columns that are features")
        require_absent(dataset, [self.getOutputCol()])
        handling = self.getHandleInvalid()
        preparation = Preparation.of_columns(_described(dataset, self.getInputCols()))
        source = _gathered(dataset, preparation, self.getOutputCol(), handling == "skip")
        table = Unprepared(source, preparation)
        if not table.count:
            raise NoRowsError("there are no rows to encode")
        for place, histogram in table.histograms.items():
            if handling == "error" and (gaps := table.count - histogram.total):
                raise _gaps_error(preparation.feature_names[place], count_rows(gaps))
        preparation, _ = table.with_steps(
            impute=handling == "impute",
            log_skewed=self.getLogSkewed(),
            standardize=self.getStandardize(),
        )
        if preparation.logged:
            log.info("took logs of the skewed columns: %s", ", ".join(preparation.logged))
        return self._hand_over(TableEncoderModel(preparation))


def _described(dataset: DataFrame, wanted: list[str]) -> list[InputColumn]:
    """Find what each of these columns holds."""
    rows = Batches.of(dataset)
    fields = [find_field(dataset, name) for name in wanted]
    names = [field.name for field in fields]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"inputCols names '{repeated[0]}' twice")
    texts = [field.name for field in fields if isinstance(field.dataType, StringType)]
    profiles, units = text_profiles(rows, texts)
    found = dates_and_categories(rows, names, profiles)
    for field in (field for field in fields if field.name not in found):
        name = field.name
        if is_vector(field):
            raise InputError(f"column '{name}' holds vectors, and inputCols takes plain columns")
        check_numbers(field, units.get(name, []))
        mark = decimal_mark(name, profiles, semicolons=False) if name in profiles else "."
        found[name] = InputColumn(name, next(iter(units.get(name, [])), None), mark)
    return [found[name] for name in names]


def _gathered(
    dataset: DataFrame, preparation: Preparation, output: str, skip: bool = False
) -> FeatureSource:
    frame = dataset.withColumn(output, numbers_of(dataset, preparation.columns))
    return FeatureSource(frame, output, skip=skip)


def _encode(preparation: Preparation, skip: bool, batch: Batch) -> SomeRows:
    rows = preparation.apply(batch.values.reshape(-1, preparation.width))
    is_gap = ~np.isfinite(rows)
    if is_gap.any() and not skip:
        place = is_gap.any(axis=0).argmax()
        count = count_rows(is_gap[:, place].sum())
        raise _gaps_error(preparation.feature_names[place], f"at least {count}")
    picks = np.flatnonzero(~is_gap.any(axis=1))
    return picks, rows[picks]


def _gaps_error(name: str, rows: str) -> InputError:
    return InputError(
        f"column '{name}' has {rows} with a missing, infinite or unreadable value. Mend them, or "
        "set handleInvalid to 'skip' or 'impute'"
    )
