"""Imports go one way, each type has a name of its own, and extras are imported only on use."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

from tests.helpers import ROOT

PLAIN = {"errors", "extras", "progress", "options", "cautions", "rules", "basis"}
MAY_USE = {
    "core": PLAIN,
    "frames": PLAIN | {"studies", "core", "polars"},
    "formula": PLAIN | {"studies", "frames", "polars"},
    "results": PLAIN | {"studies", "core", "frames", "polars"},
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


def test_layers():
    graph = imports()
    for module, names in graph.items():
        layer = module.split(".")[1]
        used = {name.removeprefix("polars_mecor.").split(".")[0] for name in names if name.startswith("polars")}
        assert layer not in MAY_USE or used <= MAY_USE[layer] | {layer}, module
    assert set(graph) <= set(TopologicalSorter(graph).static_order())


ROOMS = {
    "core": [
        "algebra",
        "optimise",
        "bases",
        "model",
        "scan",
        "families",
        "stages",
        "fitting",
        "measurement",
        "inference",
        "estimators",
        "assumptions",
        "diagnostics",
        "spread",
        "solution",
        "views",
        "curves",
        "analysis",
        "portions",
        "shares",
    ],
    "frames": ["source", "resolve", "recipe", "naming", "learn", "layout", "read", "counts"],
}


@pytest.mark.parametrize("layer", ROOMS)
def test_rooms_import_only_those_below_them(layer):
    def place(name):
        return ROOMS[layer].index(name.split(".")[2])

    prefix = f"polars_mecor.{layer}."
    modules = {
        module: names
        for module, names in imports().items()
        if module.startswith(prefix) and module != prefix + "__init__"
    }
    assert len(modules) > 20
    for module, names in modules.items():
        assert not [name for name in names if name.startswith(prefix) and place(name) > place(module)], module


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
