"""A damaged cache, Numba's switches, and the notice of a first call. Each runs a small kernel in a new process."""

import os
import subprocess
import sys

import pytest

QUANTILE = """
import numpy as np
from esndist.gaussian.density import half_line_moments, normal_isf
print(normal_isf(np.array([0.025])).round(6)[0])
"""
TERMINAL = """
import sys, types
sys.stderr = types.SimpleNamespace(isatty=lambda: True, flush=sys.stdout.flush, write=sys.stdout.write)
"""


def run(code, cache, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | environment
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    assert "1.959964" in done.stdout and not done.stderr
    return done.stdout


@pytest.mark.parametrize(("suffix", "length"), [("nbi", 0), ("nbi", 60), ("nbc", 1000)])
def test_a_truncated_cache_file_is_replaced(tmp_path, suffix, length):
    run(QUANTILE, tmp_path)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(path, length)
    assert "compiling" in run(TERMINAL + QUANTILE, tmp_path)
    assert "compiling" not in run(TERMINAL + QUANTILE, tmp_path)


def test_a_terminal_is_told_once(tmp_path):
    assert run(f"{TERMINAL}{QUANTILE}half_line_moments(0.0, 0.0, 0.0)", tmp_path).count("compiling") == 1


def test_disabling_numba_disables_only_the_users_own_functions(tmp_path):
    check = "import numba; assert type(numba.njit(lambda: 0)).__name__ == 'function'"
    run(QUANTILE + check, tmp_path, NUMBA_DISABLE_JIT="1")


def test_without_numbas_private_option(tmp_path):
    check = "from esndist.runtime import jit; assert '_nrt' not in jit._OPTIONS"
    run(f"import numba; del numba.core.options.DefaultOptions._nrt{QUANTILE}{check}", tmp_path)
