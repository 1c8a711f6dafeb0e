"""Compares the estimators with those of the installed MLlib."""

import doctest
import re

import numpy as np
import pytest
from pyspark.ml import clustering as mllib
from pyspark.ml.param import Param

import sparklsh
from tests.helpers import blobs, column_of, frame_of

both = pytest.mark.parametrize("name", ["KMeans", "GaussianMixture"])
# As in the table of docs/mllib.md.
DIFFERENCES = {"model2.hasSummary": "True\n"}


def public(value):
    return {name for name in dir(value) if not name.startswith("_")}


@both
@pytest.mark.slow
def test_names_defaults_and_output_columns_are_mllibs(spark, name, tmp_path):
    frame = frame_of(spark, blobs()[0])
    theirs, ours = getattr(mllib, name)(k=3), getattr(sparklsh, f"LSH{name}")(k=3)
    for param, value in theirs.extractParamMap().items():
        assert param.name == "seed" or ours.getOrDefault(param.name) == value
    their_model, model = theirs.setMaxIter(3).fit(frame), ours.fit(frame)
    for a, b in ((theirs, ours), (their_model, model), (their_model.summary, model.summary)):
        assert public(a) - public(b) == set()
    assert [(f.name, f.dataType, f.metadata) for f in model.transform(frame).schema] == [
        (f.name, f.dataType, f.metadata) for f in their_model.transform(frame).schema
    ]
    for part in {"cluster", "probability"} & public(model.summary):
        assert getattr(model.summary, part).columns == getattr(their_model.summary, part).columns
    ours.setParams(initialModel=their_model, maxIter=0).save(str(tmp_path / "warm"))
    warm = type(ours).load(str(tmp_path / "warm")).fit(frame)
    assert column_of(warm.transform(frame)) == column_of(their_model.transform(frame))


@pytest.fixture
def old_printing():
    with np.printoptions(legacy="1.13"):  # as PySpark runs its examples
        yield


@both
@pytest.mark.slow
def test_mllibs_own_examples(spark, name, tmp_path, old_printing):
    examples = doctest.DocTestParser().get_examples(getattr(mllib, name).__doc__)
    scope = {n: getattr(sparklsh, f"LSH{n}") for n in (name, f"{name}Model")}
    scope |= {"spark": spark, "temp_path": str(tmp_path)}
    flags, checker = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, doctest.OutputChecker()
    for example in examples:
        source, wanted = example.source.strip(), example.want
        if not wanted:
            exec(source, scope)
            continue
        # Up to numbering: an answer about one cluster may be the answer about any.
        numbered = r"gaussians\[\d\](?=\.\w+$)"
        sources = {
            re.sub(numbered, f"gaussians[{c}]", source) if "==" not in source else source
            for c in range(3)
        }
        answers = [eval(text, scope) for text in sources]
        if source.endswith(".head()"):
            answers = eval(source.removesuffix(".head()"), scope).collect()
        elif source.startswith("model.predictProbability"):
            answers = [type(answers[0])(np.sort(answers[0].toArray()).round(4))]
        elif source.startswith("model.predict("):
            answers = [int(wanted)] * (
                answers[0] == scope["model"].transform(scope["df"]).head().newPrediction
            )
        shown = [repr(answer).removeprefix("LSH") + "\n" for answer in answers]
        # Spark 3.5 prints a matrix's flag as a number.
        wanted = DIFFERENCES.get(source, wanted).replace("], 0)", "], False)")
        assert any(checker.check_output(wanted, text, flags) for text in shown), (source, shown)
    assert len(examples) > 20


@pytest.mark.parametrize("name", [name for name in sparklsh.__all__ if name != "load"])
def test_each_public_class_has_its_params_and_an_example_that_runs(spark, name):
    kind = getattr(sparklsh, name)
    params = [param for param in dir(kind) if isinstance(getattr(kind, param), Param)]
    assert all(f"\n{param}: " in kind.__doc__ for param in params)
    scope = {"spark": spark} | {each: getattr(sparklsh, each) for each in sparklsh.__all__}
    example = doctest.DocTestParser().get_doctest(kind.__doc__, scope, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 1) == (0, True)
