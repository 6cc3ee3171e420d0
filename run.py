"""Run the quickstart, the tests or the linters, in a virtual environment that is set up on first use.

    python run.py quickstart | test [pytest arguments] | lint | lowest

The environment is ``.venv``, or the folder named by ``ESNDIST_VENV``. ``lowest`` runs a quick subset of the tests on
the oldest versions that pyproject.toml allows, in ``.venv-lowest``.
"""

import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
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
    "tests/runtime/test_progress.py",
]
TASKS = {  # the extra that each needs, and its commands
    "quickstart": ("", [["examples/quickstart.py"]]),
    "test": ("[test]", [PYTEST]),
    "lowest": ("[test]", [PYTEST + QUICK]),
    "lint": ("[dev]", [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]]),
}


def lowest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = [
        *project["dependencies"],
        *(name for names in project["optional-dependencies"].values() for name in names),
    ]
    return [name.replace(">=", "==") for name in wanted if ">=" in name]


def prepared_python(extra, lowest):
    folder = Path(os.environ.get("ESNDIST_VENV", ROOT / (".venv-lowest" if lowest else ".venv"))).resolve()
    pins = lowest_versions() if lowest else []
    if lowest:  # or each version of Numba would overwrite the other's kernels
        os.environ["NUMBA_CACHE_DIR"] = str(folder / "kernels")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    stamp, recipe = folder / f"installed{extra}.txt", f"{ROOT}\n{pins}\n{(ROOT / 'pyproject.toml').read_text()}"
    if not stamp.exists() or stamp.read_text() != recipe:
        print(f"Installing esndist{extra} into {folder}", flush=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extra}", *pins], check=True)
        stamp.write_text(recipe)
    return python


def main():
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        return __doc__
    extra, commands = TASKS[sys.argv[1]]
    try:
        python = prepared_python(extra, lowest=sys.argv[1] == "lowest")
        for command in commands:
            subprocess.run([python, *command, *sys.argv[2:]], cwd=ROOT, check=True)
    except subprocess.CalledProcessError as error:
        return error.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main())
