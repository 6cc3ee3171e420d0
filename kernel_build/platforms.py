"""The platforms that wheels are built for, and the instruction sets of each."""

import platform
import sys
import sysconfig
from typing import NamedTuple


class InstructionSet(NamedTuple):
    name: str  # as `ESNDIST_KERNELS` and extension/processor.h spell it
    cpu: str  # LLVM's name for the oldest processor that has it
    features: str = ""


class Platform(NamedTuple):
    name: str
    wheel_tag: str
    llvm_triple: str  # empty for this machine's own
    zig_target: str
    instruction_sets: tuple[InstructionSet, ...]  # each includes those before it

    @property
    def library_name(self) -> str:
        return "_kernels.pyd" if self.name.startswith("windows") else "_kernels.abi3.so"


_X86 = (
    InstructionSet("baseline", "x86-64"),
    InstructionSet("avx2", "x86-64-v3"),
    InstructionSet("avx512", "x86-64-v4", "-prefer-256-bit"),  # or LLVM would use half of each register
)
_GENERIC = (InstructionSet("baseline", "generic"),)
_APPLE = (InstructionSet("baseline", "apple-m1"),)
PLATFORMS = {
    entry.name: entry
    for entry in [
        Platform("linux-x86_64", "manylinux2014_x86_64", "x86_64-unknown-linux-gnu", "x86_64-linux-gnu.2.17", _X86),
        Platform(
            "linux-aarch64", "manylinux2014_aarch64", "aarch64-unknown-linux-gnu", "aarch64-linux-gnu.2.17", _GENERIC
        ),
        Platform("macos-x86_64", "macosx_11_0_x86_64", "x86_64-apple-macosx11.0", "x86_64-macos.11.0", _X86),
        Platform("macos-aarch64", "macosx_11_0_arm64", "arm64-apple-macosx11.0", "aarch64-macos.11.0", _APPLE),
        Platform("windows-x86_64", "win_amd64", "x86_64-w64-windows-gnu", "x86_64-windows-gnu", _X86),
    ]
}


def host() -> Platform:
    """The platform of this Python. A library that is built for it may rely on this machine's C library."""
    system = {"darwin": "macos", "win32": "windows"}.get(sys.platform, sys.platform)
    python_platform = sysconfig.get_platform()  # on Windows it names Python's processor, which may be emulated
    machine = (python_platform.removeprefix("win-") if system == "windows" else platform.machine()).lower()
    name = f"{system}-{ {'amd64': 'x86_64', 'arm64': 'aarch64'}.get(machine, machine) }"
    own_tag = python_platform.replace("-", "_").replace(".", "_")
    if name not in PLATFORMS:
        return Platform(name, own_tag, "", "native-native", _X86 if name.endswith("x86_64") else _GENERIC)
    known = PLATFORMS[name]
    if system == "linux":
        target = known.zig_target if platform.libc_ver()[0] == "glibc" else "native-native"
        return known._replace(wheel_tag=own_tag, zig_target=target)
    return known
