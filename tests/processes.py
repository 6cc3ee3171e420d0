"""Running code in a new Python process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


def in_new_process(code, cwd=None, prefix=(), **environment):
    """Run code that can import this module. A variable that is None is removed from the environment."""
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)} | environment
    environment = {name: value for name, value in environment.items() if value is not None}
    command = [*prefix, sys.executable, "-B", "-c", code]
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=540)


def reported(process):
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout.splitlines()[-1])


needs_library = pytest.mark.skipif(os.environ.get("ESNDIST_KERNELS") == "jit", reason="the fallback was asked for")
