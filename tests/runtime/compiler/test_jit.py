"""The fallback that compiles at run time: its results, its cache, and Numba's switches."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import workload
from numpy.testing import assert_allclose
from processes import in_new_process, reported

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
    done = in_new_process(code, NUMBA_CACHE_DIR=cache and str(cache), ESNDIST_KERNELS="jit", **environment)
    assert done.returncode == 0 and "1.959964" in done.stdout and not done.stderr
    return done.stdout


def test_without_a_library_numba_gives_the_same_results(package_copy):
    for path in package_copy.glob("runtime/_kernels.*"):
        path.unlink()
    code = "import workload; workload.report(workload.first_calls())"
    found = reported(in_new_process(code, package_copy.parent, ESNDIST_KERNELS=None))
    assert found["instruction set"] == "jit"
    for name, expected in workload.first_calls().items():
        assert_allclose(found["results"][name], expected.ravel(), rtol=1e-11)


@pytest.mark.parametrize(("suffix", "length"), [("nbi", 0), ("nbi", 60), ("nbc", 1000)])
def test_a_truncated_cache_file_is_replaced(tmp_path, suffix, length):
    run(QUANTILE, tmp_path)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(path, length)
    assert "compiling" in run(TERMINAL + QUANTILE, tmp_path)
    assert "compiling" not in run(TERMINAL + QUANTILE, tmp_path)


def test_processes_that_start_together_share_a_cold_cache(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(run, [QUANTILE] * 3, [tmp_path] * 3))
    assert "compiling" not in run(TERMINAL + QUANTILE, tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="Numba finds the user's cache folder otherwise")
@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_read_only_install(tmp_path, package_copy, home_is_writable):
    home = tmp_path / "home"
    (package_copy / "gaussian" / "__pycache__").touch()  # a file in its place stops even root from writing there
    home.mkdir() if home_is_writable else home.touch()
    run(QUANTILE, None, cwd=tmp_path, HOME=str(home), XDG_CACHE_HOME=None)
    assert bool(list(tmp_path.rglob("*.nbc"))) == home_is_writable


def test_a_terminal_is_told_once(tmp_path):
    assert run(f"{TERMINAL}{QUANTILE}half_line_moments(0.0, 0.0, 0.0)", tmp_path).count("compiling") == 1


def test_disabling_numba_disables_only_the_users_own_functions(tmp_path):
    check = "import numba; assert type(numba.njit(lambda: 0)).__name__ == 'function'"
    run(QUANTILE + check, tmp_path, NUMBA_DISABLE_JIT="1")


def test_without_numbas_private_option(tmp_path):
    check = "from esndist.runtime.compiler.translation import OPTIONS; assert '_nrt' not in OPTIONS"
    run(f"import numba; del numba.core.options.DefaultOptions._nrt{QUANTILE}{check}", tmp_path)
