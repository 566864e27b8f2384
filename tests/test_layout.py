"""Imports go one way, each type has a name of its own, and extras are imported only on use."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter

from tests.helpers import ROOT

LAYERS = [
    *("errors", "extras", "progress", "options", "docstrings", "numerics", "cautions", "studies"),
    *("rows", "families", "fitting", "inference", "contract", "calibration", "estimation", "checks"),
    *("frames", "formula", "methods", "analysis", "support", "results"),
    *("pipeline", "default_method", "api", "namespace", "datasets", "__init__"),
]
"""From the bottom. Each imports only itself and those before it."""
WITHOUT_POLARS = {
    "numerics",
    "rows",
    "families",
    "fitting",
    "inference",
    "calibration",
    "estimation",
    "checks",
    "analysis",
}


def imports():
    found = {}
    for path in (ROOT / "polars_mecor").rglob("*.py"):
        names = found[".".join(path.relative_to(ROOT).with_suffix("").parts)] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                names.update([node.module, *(f"{node.module}.{alias.name}" for alias in node.names)])
    return found


def test_layers_import_only_those_below_them():
    graph = imports()
    for module, names in graph.items():
        layer = module.split(".")[1]
        used = {name.split(".")[1] for name in names if name.startswith("polars_mecor.")}
        assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), module
        assert layer not in WITHOUT_POLARS or "polars" not in names, module
    assert set(graph) <= set(TopologicalSorter(graph).static_order())


def types_defined(source):
    """The names of a module's classes and type aliases."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.AnnAssign) and ast.unparse(node.annotation).endswith("TypeAlias"):
            yield ast.unparse(node.target)


def test_no_two_types_share_a_name():
    homes = defaultdict(list)
    for path in (ROOT / "polars_mecor").rglob("*.py"):
        for name in types_defined(path.read_text(encoding="utf-8")):
            homes[name].append(path.relative_to(ROOT).as_posix())
    assert {"Fit", "Array"} <= homes.keys()
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_importing_loads_no_extra():
    script = "import sys, polars_mecor; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "polars_mecor" in loaded and not {"altair", "formulaic", "dask", "tqdm", "pandas"} & set(loaded)
