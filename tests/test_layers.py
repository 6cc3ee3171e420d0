"""Imports point one way: between folders, between the folders of models, and with no cycle inside one."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import esndist

LAYERS = [
    "exceptions", "runtime", "gaussian", "mixing", "engines", "optimize", "distributions",
    "models.data", "models.likelihood", "models.fit", "models.inference", "models.storage", "models.base",
    "models.skew", "models.regression", "models.mixed", "models",
]  # fmt: skip
SHARED = LAYERS[: LAYERS.index("models.regression")]
KNOWS_ONLY = {"optimize": {"runtime", "optimize"}, "models.mixed": {*SHARED, "models.mixed"}}


def imports(package):
    """For each module, those that it imports anywhere: also in functions, and for type checkers."""
    paths = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    del paths["__init__"]  # the public names, which nothing inside may import
    paths.pop("models", None)  # it imports nothing, and its name stands for the public names below
    graph = {}
    for module, path in paths.items():
        names = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                folder = ["esndist", *path.relative_to(package).parts][: -node.level] if node.level else []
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


def names_in(*folders):
    """Each name and attribute in the code of these folders, with its file."""
    for folder in folders:
        for path in (Path(esndist.__file__).parent / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Name | ast.Attribute):
                    yield node.id if isinstance(node, ast.Name) else node.attr, path.name


def test_the_shared_search_and_inference_name_no_parameter_of_a_model():
    found = set(names_in("models/likelihood", "models/fit", "models/inference", "models/base"))
    own = {"lam", "lam_chol", "tau", "tau_tilde", "_shape", "Shape", "cov_re", "phi"}
    assert {file for name, file in found if name in own} == {"errors.py"}  # which holds the ESN as a distribution


@pytest.mark.parametrize(
    ("module", "line", "error"),
    [
        ("models/data/a", "from ..fit.b import x", AssertionError),
        ("models/data/a", "from ..fit import b", AssertionError),
        ("engines/a", "import esndist.models.fit.b", AssertionError),
        ("engines/a", "from .. import ESN", AssertionError),
        ("models/mixed/a", "from ..regression import c", AssertionError),
        ("models/fit/a", "from ..storage import restore", AssertionError),
        ("models/fit/a", "from . import b", CycleError),
    ],
)
def test_the_check_sees_into_subfolders_and_functions(tmp_path, module, line, error):
    files = {"__init__": "", "models/fit/a": "", "models/fit/b": "from .a import y", module: f"def f():\n    {line}"}
    files |= {"models/regression/c": "", "models/storage/__init__": ""}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.py").write_text(text)
    with pytest.raises(error):
        check(tmp_path)
