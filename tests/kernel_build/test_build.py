"""The build, on a small project that has the real runtime and two kernels of its own."""

import os
import shutil
import subprocess
import sys
import types
import zipfile
from importlib import import_module
from pathlib import Path

import pytest
from processes import in_new_process, needs_library

from esndist.runtime.kernels import KERNELS, Helper
from kernel_build import link, sources

pytestmark = needs_library
FILES = {
    "__init__.py": '__version__ = "1"',
    "constants.py": "FACTOR = 2.0",
    "scaling.py": """
from .constants import FACTOR
from .runtime.kernels import In1, Out1, kernel

@kernel
def scale(x: In1, out: Out1) -> int:
    if len(x) != len(out):
        raise ValueError("the lengths differ")
    for i in range(len(x)):
        out[i] = FACTOR * x[i]
    return len(x)
""",
    "signs.py": """
from .runtime.kernels import kernel

@kernel
def agree(x: float, positive: bool) -> bool:
    return (x > 0) == positive
""",
}
CALLS = """
import numpy as np
from esndist.scaling import scale
from esndist.signs import agree
print(scale(np.ones(3), out := np.empty(3)), out.sum(), agree(1.5, True), agree(1.5, False))
"""


@pytest.fixture
def project(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__", "_kernels.*")
    for folder in "kernel_build", "esndist/runtime":
        shutil.copytree(sources.ROOT / folder, tmp_path / folder, ignore=ignored)
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(sources.ROOT / name, tmp_path)
    for name, text in FILES.items():
        (tmp_path / "esndist" / name).write_text(text)
    return tmp_path


def python(project, *arguments, **environment):
    command = [sys.executable, "-B", *arguments]
    return subprocess.run(command, cwd=project, env=os.environ | environment, capture_output=True, text=True)


def build(project):
    done = python(project, "-m", "kernel_build")
    assert done.returncode == 0, done.stderr
    return sorted(line.split("/")[-1] for line in done.stdout.splitlines())


def wheel(project, **environment):
    done = python(project, "-m", "hatchling", "build", "--target", "wheel", **environment)
    assert done.returncode == 0, done.stderr
    (path,) = (project / "dist").iterdir()
    with zipfile.ZipFile(path) as archive:
        archive.extractall(project / "installed")
    return path.name, in_new_process("import sys; sys.modules['numba'] = None" + CALLS, project / "installed")


needs_linker = pytest.mark.skipif(
    link.system_compiler() is None and python(".", "-c", "import ziglang").returncode, reason="needs a C compiler"
)


@needs_linker
def test_an_edit_rebuilds_the_kernels_that_depend_on_it_and_no_others(project):
    is_installed = "from kernel_build.library import is_installed; print(is_installed())"
    assert build(project) == ["scaling.py", "signs.py"]
    assert in_new_process(CALLS, project).stdout.split() == ["3", "6.0", "True", "False"]
    assert "RuntimeError: scaling.scale raised" in in_new_process(CALLS + "scale(np.ones(2), out)", project).stderr
    assert build(project) == [] and in_new_process(is_installed, project).stdout == "True\n"
    (project / "esndist" / "constants.py").write_text("FACTOR = 3.0")
    assert "out of date" in in_new_process(CALLS, project).stderr
    assert in_new_process(is_installed, project).stdout == "False\n"
    assert build(project) == ["scaling.py"]
    assert in_new_process(CALLS, project).stdout.split() == ["3", "9.0", "True", "False"]


@needs_linker
def test_a_wheel_runs_without_numba(project):
    name, done = wheel(project)
    assert "-cp311-abi3-" in name and done.stdout.split() == ["3", "6.0", "True", "False"]
    assert not (project / "installed" / "kernel_build").exists()


def test_a_failed_build_leaves_its_reason_in_the_wheel(project):
    """This kernel calls a function that is not in the C library, but in Numba's."""
    (project / "esndist" / "signs.py").write_text("import math" + FILES["signs.py"].replace("x >", "math.gamma(x) >"))
    name, done = wheel(project)
    assert name.endswith("py3-none-any.whl")
    assert "pip install numba" in done.stderr and "would need numba_gamma" in done.stderr


def test_zig_is_asked_for_only_without_a_compiler_or_for_a_portable_wheel(monkeypatch):
    assert bool(link.requirements(portable=False)) == (link.system_compiler() is None)
    assert link.requirements(portable=True)
    for broken in "no-such-compiler", f"{sys.executable} -c 'raise SystemExit(1)'":
        monkeypatch.setenv("CC", broken)
        assert link.requirements(portable=False)[0].startswith("ziglang")


def files_of(function):
    """The files of a function and of the helpers that it calls, found from the objects and not from the imports."""
    found = {Path(function.__code__.co_filename).resolve()}
    values = [function.__globals__.get(name) for name in function.__code__.co_names]
    modules = [value for value in values if isinstance(value, types.ModuleType)]
    values += [vars(module).get(name) for module in modules for name in function.__code__.co_names]
    return found.union(*(files_of(value.function) for value in values if isinstance(value, Helper)))


def test_the_sources_of_every_kernel_and_of_its_helpers_are_found():
    for path in sources.PACKAGE.rglob("*.py"):
        import_module(sources.module_name(path).removesuffix(".__init__"))
    own_files = {kernel: Path(kernel.function.__code__.co_filename).resolve() for kernel in KERNELS.values()}
    assert set(own_files.values()) == set(sources.kernel_files())
    assert max(len(files_of(kernel.function)) for kernel in own_files) > 3
    for kernel, path in own_files.items():
        assert files_of(kernel.function) <= set(sources.dependencies(path))
