"""Imports point one way: between folders, between the folders of models, and with no cycle inside one."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import esndist

LAYERS = [
    "exceptions", "runtime", "gaussian", "engines", "optimize", "distributions",
    "models.data", "models.likelihood", "models.fit", "models.inference", "models",
]  # fmt: skip
KNOWS_ONLY = {"optimize": {"runtime", "optimize"}}


def imports(package):
    """For each module, those that it imports anywhere: also in functions, and for type checkers."""
    paths = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")}
    del paths["__init__"]  # the public names, which nothing inside may import
    graph = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                folder = ["esndist", *module.split(".")][: -node.level] if node.level else []
                source = ".".join(filter(None, [*folder, node.module]))
                names |= {source, *(f"{source}.{alias.name}" for alias in node.names)}
        graph[module] = {name.removeprefix("esndist.") for name in names if name.startswith("esndist.")} & set(paths)
        graph[module] |= {"models"} if names & {f"esndist.{name}" for name in esndist.__all__} else set()
    return graph


def layer(module):
    return next(name for name in LAYERS if f"{module}.".startswith(f"{name}."))


def check(package):
    graph = imports(package)
    for module, targets in graph.items():
        allowed = KNOWS_ONLY.get(layer(module), LAYERS[: LAYERS.index(layer(module)) + 1])
        assert all(layer(target) in allowed for target in targets), f"{module} imports upward: {sorted(targets)}"
    TopologicalSorter(graph).prepare()


def test_imports_point_one_way():
    check(Path(esndist.__file__).parent)


@pytest.mark.parametrize(
    ("module", "line", "error"),
    [
        ("models/data/a", "from ..fit.b import x", AssertionError),
        ("models/data/a", "from ..fit import b", AssertionError),
        ("engines/a", "import esndist.models.fit.b", AssertionError),
        ("engines/a", "from .. import ESN", AssertionError),
        ("models/fit/a", "from . import b", CycleError),
    ],
)
def test_the_check_sees_into_subfolders_and_functions(tmp_path, module, line, error):
    files = {"__init__": "", "models/fit/a": "", "models/fit/b": "from .a import y", module: f"def f():\n    {line}"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.py").write_text(text)
    with pytest.raises(error):
        check(tmp_path)
