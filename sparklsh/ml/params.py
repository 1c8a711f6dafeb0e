"""Turns a table of options into the Params of a pyspark.ml stage."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
from pyspark.ml import Estimator
from pyspark.ml.clustering import GaussianMixtureModel, KMeansModel
from pyspark.ml.param import Param, Params, TypeConverters

from sparklsh.arrays import Array
from sparklsh.errors import InputError
from sparklsh.options import Option, Table

MLLIB_MODELS = (KMeansModel, GaussianMixtureModel)
_PARAM_MAPS = ("_paramMap", "_defaultParamMap")


class CheckedParams(Params):
    """A stage whose Params read as None when unset, and are cleared by setting None."""

    _options: ClassVar[Table] = {}  # `with_params` sets it

    def __init__(self) -> None:
        super().__init__()
        for name, option in self._options.items():
            if option.default is not None:
                self._setDefault(**{name: option.default})

    if TYPE_CHECKING:  # mypy cannot see the getters and setters that `with_params` adds

        def __getattr__(self, name: str) -> Any: ...

    def _value(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    def _assign(self, **values: Any) -> Any:
        for name, value in values.items():
            if not self.hasParam(name):
                known = ", ".join(param.name for param in self.params)
                raise TypeError(f"{type(self).__name__} has no param '{name}'; it has: {known}")
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Key the values by name, since a Param holds its check, which cannot be pickled."""
        state = {name: value for name, value in vars(self).items() if not isinstance(value, Param)}
        for name in _PARAM_MAPS:
            state[name] = {param.name: value for param, value in state[name].items()}
        return state | {"_params": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._copy_params()
        for name in _PARAM_MAPS:
            setattr(self, name, {self.getParam(key): value for key, value in state[name].items()})


class KeywordParams(CheckedParams):
    """A stage that users make themselves, with its Params as keywords."""

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._assign(**params)

    def setParams(self, **params: Any) -> Self:
        return self._assign(**params)


class KeywordEstimator(Estimator, KeywordParams):
    def _hand_over(self, model: Any) -> Any:
        """Give the model this estimator's uid and Params, as MLlib does."""
        return self._copyValues(model._resetUid(self.uid))


Stage = TypeVar("Stage", bound=CheckedParams)


def with_params(table: Table) -> Callable[[type[Stage]], type[Stage]]:
    """Give a class a Param for each option, such as `k` with `getK` and `setK`, and list them."""

    def add_params(stage: type[Stage]) -> type[Stage]:
        stage._options = table
        docs = [_add_param(stage, option) for option in table.values()]
        stage.__doc__ = "\n".join(
            [inspect.cleandoc(stage.__doc__ or ""), "\nParams\n------", *docs]
        )
        return stage

    return add_params


def _add_param(stage: type[CheckedParams], option: Option) -> str:
    """Add the Param with its getter and setter, and return its line for the class's docstring."""
    name, doc = option.name, option.help
    if option.choices:
        doc += f": one of {', '.join(option.choices)}"

    def getter(self: CheckedParams) -> Any:
        return self._value(name)

    def setter(self: CheckedParams, value: Any) -> Any:
        return self._assign(**{name: value})

    getter.__doc__ = setter.__doc__ = doc
    capitalised = name[0].upper() + name[1:]
    setattr(stage, name, Param(Params._dummy(), name, doc, partial(_checked, option)))
    setattr(stage, f"get{capitalised}", getter)
    setattr(stage, f"set{capitalised}", setter)
    return f"{name}: {doc}"


def _checked(option: Option, value: Any) -> Any:
    value = _CONVERTERS[option.kind](value)
    if option.choices and value not in option.choices:
        raise InputError(f"{option.name} must be one of {', '.join(option.choices)}, not {value!r}")
    if option.check and not option.check.holds(value):
        raise InputError(f"{option.name} must be {option.check.rule}, not {value!r}")
    return value


def _to_centres(value: Any) -> Array:
    try:
        rows = [row.toArray() if hasattr(row, "toArray") else row for row in value]
        centres = np.array(rows, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"initialCenters must be k rows of d numbers each ({error})") from None
    if centres.ndim != 2 or not centres.size or not np.isfinite(centres).all():
        raise InputError("initialCenters must be k rows of d finite numbers each")
    return centres


def _to_model(value: Any) -> Any:
    if not hasattr(value, "_fitted") and not isinstance(value, MLLIB_MODELS):
        raise InputError(
            "initialModel must be a fitted k-means or mixture model, of sparklsh or MLlib, "
            f"not {value!r}"
        )
    return value


_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "int": TypeConverters.toInt,
    "float": TypeConverters.toFloat,
    "bool": TypeConverters.toBoolean,
    "str": TypeConverters.toString,
    "names": TypeConverters.toListString,
    "path": str,
    "centres": _to_centres,
    "model": _to_model,
}
