"""Run the quickstart, the tests or the linters, in a virtual environment that is set up on first use.

    python run.py quickstart | test [pytest arguments] | lint

The environment is ``.venv``, or the folder named by ``ESNDIST_VENV``.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TASKS = {  # the extra that each needs, and its commands
    "quickstart": ("", [["examples/quickstart.py"]]),
    "test": ("[test]", [["-m", "pytest", "-q", "--numprocesses=auto", "--maxprocesses=4"]]),
    "lint": ("[dev]", [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]]),
}


def prepared_python(extra):
    folder = Path(os.environ.get("ESNDIST_VENV", ROOT / ".venv")).resolve()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    stamp, recipe = folder / f"installed{extra}.txt", f"{ROOT}\n{(ROOT / 'pyproject.toml').read_text()}"
    if not stamp.exists() or stamp.read_text() != recipe:
        print(f"Installing esndist{extra} into {folder}", flush=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extra}"], check=True)
        stamp.write_text(recipe)
    return python


def main():
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        return __doc__
    extra, commands = TASKS[sys.argv[1]]
    try:
        python = prepared_python(extra)
        for command in commands:
            subprocess.run([python, *command, *sys.argv[2:]], cwd=ROOT, check=True)
    except subprocess.CalledProcessError as error:
        return error.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main())
