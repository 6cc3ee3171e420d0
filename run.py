"""Run the quickstart, the tests or the linters, in a virtual environment that is set up on first use.

    python run.py quickstart | test [pytest arguments] | lint | lowest | build | wheels [platforms]

The environment is ``.venv``, or the folder named by ``ESNDIST_VENV``. ``lowest`` runs a quick subset of the tests on
the oldest versions that pyproject.toml allows, in ``.venv-lowest``. Kernels whose sources have changed are built again
first; ``build`` does only that. ``wheels`` writes the sdist and a wheel for each platform to ``dist``.
"""

import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

from kernel_build import library, link
from kernel_build.platforms import PLATFORMS

ROOT = Path(__file__).resolve().parent
PYPROJECT = (ROOT / "pyproject.toml").read_text("utf-8")
PYTEST = ["-m", "pytest", "-q", "--numprocesses=auto", "--maxprocesses=4"]
QUICK = [  # where the package leans most on other libraries
    "tests/test_public.py",
    "tests/distributions/test_generators.py",
    "tests/models/data",
    "tests/models/base/test_results.py",
    "tests/models/storage/test_storage.py",
    "tests/models/inference/test_robust.py",
    "tests/models/base/test_term_tests.py",
    "tests/models/inference/test_fit_plots.py",
    "tests/runtime/test_kernels.py",
    "tests/runtime/compiler/test_jit.py::test_without_a_library_numba_gives_the_same_results",
    "tests/runtime/test_progress.py",
]
TASKS = {  # the extra that each needs, and its commands
    "quickstart": ("", [["examples/quickstart.py"]]),
    "build": ("", []),
    "test": ("[test]", [PYTEST]),
    "lowest": ("[test]", [PYTEST + QUICK]),
    "lint": ("[dev]", [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]]),
}


def run(python, *arguments, **environment):
    subprocess.run([python, *arguments], cwd=ROOT, env=os.environ | environment, check=True)


def pip_install(python, *arguments):
    run(python, "-m", "pip", "install", "--quiet", *arguments)


def lowest_versions():
    project = tomllib.loads(PYPROJECT)["project"]
    wanted = [
        *project["dependencies"],
        *(name for names in project["optional-dependencies"].values() for name in names),
    ]
    return [name.replace(">=", "==") for name in wanted if ">=" in name]


def environment(name):
    """The Python of a virtual environment, and its folder."""
    folder = Path(os.environ.get("ESNDIST_VENV", ROOT / name)).resolve()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    return python, folder


def install(python, folder, extra, pins):
    stamp, recipe = folder / f"installed{extra}.txt", f"{ROOT}\n{pins}\n{PYPROJECT}"
    if not stamp.exists() or stamp.read_text() != recipe:
        print(f"Installing esndist{extra} into {folder}. A first build takes about a minute.", flush=True)
        pip_install(python, "--editable", f"{ROOT}{extra}", *pins)
        stamp.write_text(recipe)


def install_build_tools(python, portable):
    pip_install(python, *tomllib.loads(PYPROJECT)["build-system"]["requires"], *link.requirements(portable))


def build_kernels():
    if os.environ.get("ESNDIST_KERNELS") != "jit" and not library.is_installed():
        python, _ = environment(".venv")
        install_build_tools(python, portable=False)
        run(python, "-m", "kernel_build")


def wheels(names):
    if unknown := set(names) - set(PLATFORMS):
        return f"{', '.join(sorted(unknown))}: the platforms are {', '.join(PLATFORMS)}"
    python, _ = environment(".venv")
    install_build_tools(python, portable=True)
    run(python, "-m", "hatchling", "build", "--target", "sdist")
    for name in names or PLATFORMS:
        run(python, "-m", "hatchling", "build", "--target", "wheel", ESNDIST_PLATFORM=name)
    return 0


def main(task="", *arguments):
    if task == "wheels":
        return wheels(arguments)
    if task not in TASKS:
        return __doc__
    extra, commands = TASKS[task]
    if os.environ.get("ESNDIST_KERNELS") == "jit":
        extra = extra or "[jit]"
    python, folder = environment(".venv-lowest" if task == "lowest" else ".venv")
    install(python, folder, extra, lowest_versions() if task == "lowest" else [])
    if task != "lint":
        build_kernels()
    for command in commands:
        run(python, *command, *arguments)
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main(*sys.argv[1:]))
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)
