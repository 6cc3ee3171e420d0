"""The library of kernels: each instruction set, the choice among them, and a library that is stale or absent."""

import os
import platform
import shutil
import signal
import sys

import numpy as np
import pytest
import workload
from numpy.testing import assert_allclose
from processes import in_new_process, needs_library, reported

from esndist.runtime import kernels, library

pytestmark = needs_library
FIRST_CALLS = "import workload; workload.report(workload.first_calls())"
WITHOUT_NUMBA = "import sys; sys.modules['numba'] = None; "
QEMU = shutil.which("qemu-x86_64") if (sys.platform, platform.machine()) == ("linux", "x86_64") else None
needs_qemu = pytest.mark.skipif(not QEMU, reason="needs qemu-user on x86-64 Linux")


def test_the_tests_run_on_the_compiled_library():
    assert library.instruction_set() == (os.environ.get("ESNDIST_KERNELS") or library._library().instruction_sets()[-1])


@pytest.mark.parametrize("name", ["baseline", "avx2", "avx512"])
def test_every_kernel_agrees_on_each_instruction_set(name):
    if name not in library._library().instruction_sets():
        pytest.skip(f"this processor lacks {name}")
    code = """if True:
        import workload
        from esndist.runtime import kernels, library
        loaded, load = set(), library.load
        library.load = lambda *key: loaded.add(key) or load(*key)
        workload.report(workload.distributions() | workload.fits())
        assert loaded == {(name, library.instruction_set()) for name in kernels.KERNELS}, "the workload misses a kernel"
    """
    found = reported(in_new_process(code, ESNDIST_KERNELS=name))
    assert found["instruction set"] == name
    for key, expected in (workload.distributions() | workload.fits()).items():
        tol = 1e-5 if "lattice" in key or key == "four responses" else 1e-9  # lattices may run in single precision
        assert_allclose(
            found["results"][key], np.ravel(expected), rtol=tol, atol=tol * np.abs(expected).max(), err_msg=key
        )


# This imports neither NumPy nor the package, since NumPy itself needs more than the baseline.
ON_ITS_OWN = f"""
import array, sys
sys.path.insert(0, {str(library.PACKAGE / "runtime")!r})
import _kernels
best, out = _kernels.instruction_sets()[-1], array.array("d", [0] * 99)
_kernels.sources(), _kernels.kernel("gaussian.density._quantile_rows", best)(array.array("d", [0.025] * 99), out)
print(best, round(min(out), 6), round(max(out), 6))
"""


@needs_qemu
@pytest.mark.parametrize(
    ("processor", "best"),
    [
        ("qemu64,-sse3,-cx16,-lahf-lm", "baseline"),
        ("SandyBridge", "baseline"),
        ("Haswell,-fma", "baseline"),
        ("Haswell,-bmi2", "baseline"),
        ("Haswell,-xsave", "baseline"),  # as where the operating system does not save the wide registers
        ("Haswell", "avx2"),
    ],
)
def test_an_older_processor_runs_no_instruction_that_it_lacks(processor, best):
    if in_new_process("pass", prefix=[QEMU, "-cpu", processor]).returncode:
        pytest.skip("this Python itself needs a newer processor")
    done = in_new_process(ON_ITS_OWN, prefix=[QEMU, "-cpu", processor])
    assert done.stdout.split() == [best, "1.959964", "1.959964"], done.stderr


@needs_qemu
def test_the_emulated_processor_would_stop_at_such_an_instruction():
    code = """if True:
        import ctypes, mmap, resource
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        memory = mmap.mmap(-1, 16, prot=mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
        memory.write(bytes.fromhex("c5fd58c0 c3"))  # vaddpd on AVX registers, and return
        ctypes.CFUNCTYPE(None)(ctypes.addressof(ctypes.c_char.from_buffer(memory)))()
    """
    codes = [in_new_process(code, prefix=[QEMU, "-cpu", name]).returncode for name in ("Nehalem", "Haswell")]
    assert codes == [-signal.SIGILL, 0]


def test_no_first_call_compiles_or_writes():
    code = """if True:
        import os, sys
        def refuse(event, arguments):
            opens_to_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR) and arguments[0] != os.devnull
            if opens_to_write or event == "os.mkdir":
                writes.append(arguments[0])
        writes = []
        sys.addaudithook(refuse)
        import workload
        workload.first_calls()
        assert not {"scipy.stats", "scipy.optimize", "pandas", "joblib", "esndist.models"} & set(sys.modules)
        workload.report(workload.distributions() | workload.fits())
        assert not writes and not {"numba", "llvmlite", "esndist.runtime.compiler"} & set(sys.modules), writes
    """
    assert reported(in_new_process(code, OMP_NUM_THREADS=None))["instruction set"] != library.JIT


@pytest.mark.parametrize("file", ["gaussian/plackett.py", "gaussian/coefficients.py", "runtime/compiler/lanes.py"])
def test_a_stale_library_is_refused(package_copy, file):
    """A kernel's own file, a constant that a helper takes from another, and the code of an intrinsic."""
    with (package_copy / file).open("a") as source:
        source.write("EDITED = True\n")
    error = in_new_process(FIRST_CALLS, package_copy.parent).stderr.splitlines()[-1]
    assert f"out of date: {package_copy.resolve() / file} changed" in error and "python run.py build" in error


def test_an_edit_elsewhere_leaves_the_library_in_use(package_copy):
    with (package_copy / "distributions" / "tesn.py").open("a") as source:
        source.write("EDITED = True\n")
    assert reported(in_new_process(FIRST_CALLS, package_copy.parent))["instruction set"] == library.instruction_set()


def test_a_kernel_in_a_new_file_asks_for_a_build(monkeypatch):
    monkeypatch.setattr(kernels, "KERNELS", {})

    @kernels.kernel
    def double(x: float) -> float:
        return 2 * x

    with pytest.raises(RuntimeError, match=r"they lack .*double.*run\.py build"):
        double(1.0)


@pytest.mark.parametrize("damage", ["absent", "not a library", "failed"])
def test_with_neither_library_nor_numba_the_error_says_what_to_install(package_copy, damage):
    (path,) = package_copy.glob("runtime/_kernels.*")
    path.write_text("text") if damage == "not a library" else path.unlink()
    if damage == "failed":
        (package_copy / "runtime" / "build-failure.txt").write_text("no linker")
    error = in_new_process(WITHOUT_NUMBA + FIRST_CALLS, package_copy.parent, ESNDIST_KERNELS=None).stderr
    assert "ImportError: esndist has no compiled kernels" in error and "pip install numba" in error
    assert ("Their build failed: no linker" in error) == (damage == "failed")


@pytest.mark.parametrize(
    ("setting", "message"), [("avx", "ESNDIST_KERNELS must be one of baseline"), ("jit", "needs Numba: install")]
)
def test_a_setting_that_cannot_be_met_is_named(setting, message):
    assert message in in_new_process(WITHOUT_NUMBA + FIRST_CALLS, ESNDIST_KERNELS=setting).stderr
