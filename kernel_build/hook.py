"""The hook by which Hatchling, the build backend, builds the kernels into a wheel or an editable install.

``ESNDIST_PLATFORM`` names a platform to build a portable wheel for. Without it the wheel is for this machine, and if
the kernels cannot be built here, it holds the reason in their place: Numba can still compile them at run time.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # Hatchling runs this file outside its package

from kernel_build.link import requirements
from kernel_build.platforms import PLATFORMS, host
from kernel_build.sources import PACKAGE, ROOT

_FAILURE = "build-failure.txt"  # esndist/runtime/library.py shows it


def _build(folder: Path, platform_name: str | None) -> str | None:
    """Put the library in that folder. Returns the reason if that fails."""
    if os.environ.get("ESNDIST_KERNELS") == "jit" and not platform_name:
        return "it was skipped, since ESNDIST_KERNELS was jit."
    if "free-threading" in sys.version and not platform_name:
        return "a free-threaded Python cannot load an extension of the stable ABI."
    command = [sys.executable, "-m", "kernel_build", "--output", str(folder)]
    command += ["--platform", platform_name] if platform_name else []
    command += [] if os.access(ROOT, os.W_OK) else ["--cache", str(folder / "cache")]
    done = subprocess.run(command, cwd=ROOT, stderr=subprocess.PIPE, text=True, errors="replace")
    print(done.stderr, end="", file=sys.stderr)
    return "\n".join([f"exit code {done.returncode}", *done.stderr.splitlines()[-10:]]) if done.returncode else None


class KernelsHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return requirements(portable=bool(os.environ.get("ESNDIST_PLATFORM")))

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # the clone is the install, so the library goes beside the sources
            (PACKAGE / "runtime" / _FAILURE).unlink(missing_ok=True)
            if reason := _build(PACKAGE / "runtime", None):
                (PACKAGE / "runtime" / _FAILURE).write_text(reason, "utf-8")
            return
        name = os.environ.get("ESNDIST_PLATFORM")
        if name and name not in PLATFORMS:
            raise ValueError(f"ESNDIST_PLATFORM must be one of {', '.join(PLATFORMS)}, got {name!r}")
        platform = PLATFORMS[name] if name else host()
        self.scratch = tempfile.TemporaryDirectory()  # kept until the wheel has been written
        folder = Path(self.scratch.name)
        if reason := _build(folder, name):
            if name:
                raise RuntimeError(f"The kernels for {name} could not be built: {reason}")
            product = _FAILURE
            (folder / product).write_text(reason, "utf-8")
        else:
            product = platform.library_name
            build_data.update(pure_python=False, tag=f"cp311-abi3-{platform.wheel_tag}")
        build_data["force_include"][str(folder / product)] = f"esndist/runtime/{product}"
