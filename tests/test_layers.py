import ast

import pytest

from tests.helpers import ROOT

LAYERS = ["errors", "arrays", "hashing", "components", "samplers", "fitting", "coclustering"]
LAYERS += ["engine", "ml", "report", "files", "cli"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    forbidden = [f"sparklsh.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    forbidden += ["pyspark"] * (LAYERS.index(layer) < LAYERS.index("engine"))
    forbidden += ["matplotlib"] * (layer != "report")
    paths = [*ROOT.glob(f"sparklsh/{layer}/*.py"), *ROOT.glob(f"sparklsh/{layer}.py")]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
    imported = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    imported += [name.name for node in nodes if isinstance(node, ast.Import) for name in node.names]
    assert paths
    assert [name for name in imported if name.startswith(tuple(forbidden))] == []
