import ast
import subprocess
import sys
from graphlib import TopologicalSorter

from tests.helpers import ROOT

# From the bottom up. Files that lie directly in the package are below all of these.
LAYERS = [
    "search",
    "model",
    "assign",
    "fit",
    "coclustering",
    "pairs",
    "saved",
    "spark",
    "ml",
    "cli",
]
# Libraries, and the folder that alone may import them. Executors need none of these.
HOMES = {
    "numba": "search.kernels",
    "llvmlite": "search.kernels",
    "igraph": "fit.choose_k",
    "sentence_transformers": "saved.preparation",
    "torch": "saved.preparation",
    "transformers": "saved.preparation",
    "tokenizers": "saved.preparation",
    "huggingface_hub": "saved.preparation",
    "python_calamine": "cli.reading",
    "chardet": "cli.reading",
    "matplotlib": "cli.report",
    "icu4py": "cli.report",
    "tqdm": "progress",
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


def height(module):
    folder = module.split(".")[1]
    return LAYERS.index(folder) if (ROOT / "sparklsh" / folder).is_dir() else -1


def test_imports_point_down():
    for module in PATHS.keys() - {"sparklsh", "sparklsh.__main__"}:
        for name in imports(module):
            library = name.partition(".")[0]
            if name.startswith("sparklsh."):
                assert height(name) <= height(module), (module, name)
            assert module.startswith(f"sparklsh.{HOMES.get(library, '')}"), (module, name)
            assert library != "pyspark" or height(module) >= LAYERS.index("spark"), module


def test_no_imports_form_a_circle():
    graph = {module: set(imports(module)) & set(PATHS) for module in PATHS}
    assert len(list(TopologicalSorter(graph).static_order())) == len(PATHS)


def test_a_worker_needs_none_of_pyspark_ml():
    program = (
        "import sys, sparklsh.spark.predict, sparklsh.fit.kmeans.loop, sparklsh.fit.mixture.loop\n"
        "sys.exit('pyspark.ml' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
