"""Joins the kernels' object files and the C code that calls them into one extension module."""

import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

from .platforms import Platform
from .sources import BUILDER, PACKAGE

EXTENSION = BUILDER / "extension"
_ZIG = [sys.executable, "-m", "ziglang"]


def system_compiler() -> list[str] | None:
    """The command of this machine's C compiler, if it has one that can link a library. On Windows, Zig is used."""
    if os.name == "nt":
        return None
    command = shlex.split(os.environ.get("CC", "")) or ["cc"]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "trial.c").write_text("int trial(void) { return 0; }\n")
        try:
            _run([*command, "-shared", "-fPIC", "trial.c", "-lm", "-o", "trial.so"], Path(folder))
        except (OSError, RuntimeError):
            return None
    return command


def requirements(portable: bool) -> list[str]:
    """The packages that linking needs. Zig's C compiler serves any platform, but takes 400 MB."""
    return ["ziglang>=0.15,<0.18"] if portable or system_compiler() is None else []


def _run(command: list[str], folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RuntimeError(f"{shlex.join(command)} failed:\n{done.stderr}")


def _table(kernels: list[dict[str, Any]], sources: list[Path], platform: Platform) -> str:
    """The C header that lists the kernels, their arguments and entry points, and the checksums of their sources."""
    sets = [instruction_set.name for instruction_set in platform.instruction_sets]
    declarations, rows = [], []
    for kernel in kernels:
        entries = ", ".join(f"{kernel['symbol']}_{name}" for name in sets)
        arguments = ", ".join(
            f'{{"{name}", {dtype.upper()}, {axes}, {int(writable)}}}'
            for name, dtype, axes, writable in kernel["arguments"]
        )
        declarations += [f"Entry {entries};", f"static const Argument {kernel['symbol']}[] = {{{arguments}}};"]
        head = f'"{kernel["name"]}", {kernel["result"].upper()}, {len(kernel["arguments"])}'
        rows.append(f"{{{head}, {kernel['symbol']}, {{{entries}}}}}")
    checksums = [f'{{"{path.relative_to(PACKAGE).as_posix()}", {zlib.crc32(path.read_bytes())}u}}' for path in sources]
    return "\n".join(
        [
            f"#define MOST_ARGUMENTS {max(len(kernel['arguments']) for kernel in kernels)}",
            *declarations,
            f"static const char *const INSTRUCTION_SETS[] = {{{', '.join(map(json.dumps, sets))}}};",
            f"static const Kernel KERNELS[] = {{{', '.join(rows)}}};",
            f"static const Source SOURCES[] = {{{', '.join(checksums)}}};\n",
        ]
    )


def _python_import_library(folder: Path) -> str:
    """Write the file that tells Windows' linker which names python3.dll has, and return its name."""
    header = (EXTENSION / "stable_abi.h").read_text()
    functions = re.findall(r"^FROM_PYTHON [^(;]*?(\w+)\(", header, re.MULTILINE)
    variables = [f"{name} DATA" for name in re.findall(r"^FROM_PYTHON [^(;]*?(\w+);", header, re.MULTILINE)]
    (folder / "python3.def").write_text("\n".join(["LIBRARY python3.dll", "EXPORTS", *functions, *variables, ""]))
    _run([*_ZIG, "dlltool", "-m", "i386:x86-64", "-d", "python3.def", "-l", "python3.lib"], folder)
    return "python3.lib"


def link(
    objects: list[Path], kernels: list[dict[str, Any]], sources: list[Path], platform: Platform, portable: bool
) -> bytes:
    """The extension module. A `portable` one is linked by Zig, against the platform's oldest C library."""
    compiler = None if portable else system_compiler()
    if compiler is None:
        compiler = [*_ZIG, "cc", "-target", platform.zig_target, "-mcpu=baseline", "-s"]
    elif platform.name.endswith("x86_64"):
        compiler += ["-march=x86-64"]  # this code runs before the instruction set is chosen
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "table.h").write_text(_table(kernels, sources, platform))
        if platform.name.startswith("windows"):
            options = [_python_import_library(folder)]
        elif platform.name.startswith("macos"):
            target = [] if compiler[: len(_ZIG)] == _ZIG else ["-target", platform.llvm_triple]
            options = [*target, "-undefined", "dynamic_lookup"]  # Python's functions are found on loading
        else:
            options = ["-lm", "-Wl,-z,noexecstack"]
        inputs = [str(path) for path in [EXTENSION / "module.c", *objects]]
        _run([*compiler, "-shared", "-fPIC", "-O2", "-I.", *inputs, *options, "-o", platform.library_name], folder)
        return (folder / platform.library_name).read_bytes()
