import ast
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

from tests.helpers import ROOT

# From the bottom up. A file belongs to the longest name that it starts with.
LAYERS = """
    errors names machine costs progress arrays kernels search hashing rows texts components problem
    assign assign.thesis assign.buckets assign.signs assign.auto kmeans mixture infer.moves infer
    fitting after coclustering dedup files.text.vectors files.text.cells formats serving engine
    engine.store engine.tasks ml report files.listing files.sheet files.partitions files.text files
    cli cli.commands __main__
""".split()  # noqa: SIM905
# Libraries, and where alone they may be imported. Executors need none of these but PySpark.
HOMES = {
    "matplotlib": "report",
    "numba": "kernels",
    "llvmlite": "kernels",
    "igraph": "infer",
    "icu4py": "report",
    "sentence_transformers": "texts",
    "torch": "texts",
    "transformers": "texts",
    "tokenizers": "texts",
    "huggingface_hub": "texts",
    "python_calamine": "files.text",
    "tqdm": "progress",
    "chardet": "files.text",
}
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("sparklsh/**/*.py")
}


def imports(module):
    for node in ast.walk(ast.parse(PATHS[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            wholes = (f"{node.module}.{name.name}" for name in node.names)
            yield from (whole if whole in PATHS else node.module for whole in wholes)


def layer_of(module):
    return max((name for name in LAYERS if f"{module}.".startswith(f"sparklsh.{name}.")), key=len)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    modules = [module for module in PATHS if module != "sparklsh" and layer_of(module) == layer]
    assert modules
    for module, name in [(each, name) for each in modules for name in imports(each)]:
        library = name.partition(".")[0]
        if name.startswith("sparklsh."):
            assert LAYERS.index(layer_of(name)) <= LAYERS.index(layer), (module, name)
        assert HOMES.get(library, layer) == layer, (module, name)
        assert library != "pyspark" or LAYERS.index(layer) >= LAYERS.index("engine"), module


def test_no_imports_form_a_circle():
    graph = {module: set(imports(module)) & set(PATHS) for module in PATHS}
    assert len(list(TopologicalSorter(graph).static_order())) == len(PATHS)


def test_a_worker_needs_none_of_pyspark_ml():
    program = (
        "import sys, sparklsh.engine.predict, sparklsh.kmeans.loop, sparklsh.mixture.loop\n"
        "sys.exit('pyspark.ml' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_no_folder_is_crowded():
    folders = [path.parent for path in PATHS.values() if path.name != "__init__.py"]
    assert max(map(folders.count, folders)) <= 13
