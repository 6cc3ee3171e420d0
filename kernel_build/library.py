"""Builds the library of kernels for a platform, and repeats only the steps whose sources have changed.

Each product is kept in the cache folder under a digest of all that it was made from.
"""

import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from .link import EXTENSION, link
from .platforms import InstructionSet, Platform, host
from .sources import BUILDER, PACKAGE, ROOT, dependencies, digest, kernel_files, module_name

CACHE = ROOT / "build" / "kernels"
_MOST_WORKERS = 4  # each loads Numba, and translates the common helpers again


def write_atomically(path: Path, contents: bytes) -> None:
    """Replace a file in one step. A process that has the old one loaded goes on running, and none sees half of it."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    partial.write_bytes(contents)
    partial.replace(path)


def _configure_numba() -> None:
    """Drop the user's settings of Numba, and leave optimisation to `optimise`, which knows the instruction set."""
    for name in [name for name in os.environ if name.startswith("NUMBA_")]:
        del os.environ[name]
    os.environ.update(NUMBA_OPT="0", NUMBA_CPU_NAME="generic", NUMBA_DISABLE_INTEL_SVML="1")


def _translate(source: Path, product: Path) -> None:
    from .translate import translate

    print(f"Compiling {source.relative_to(ROOT).as_posix()}", flush=True)
    write_atomically(product, json.dumps(translate(module_name(source))).encode())


def _optimise(translation: Path, triple: str, instruction_set: InstructionSet, product: Path) -> None:
    from .optimise import object_code

    translated = json.loads(translation.read_bytes())
    entry_points = [kernel["symbol"] for kernel in translated["kernels"]]
    write_atomically(product, object_code(translated["ir"], entry_points, triple, instruction_set))


def _inputs() -> dict[Path, list[Path]]:
    """For each file of kernels, the files that its translation depends on."""
    return {source: dependencies(source) for source in kernel_files()}


def library_path(platform: Platform, portable: bool, cache: Path) -> Path:
    """Where the cache keeps the library of today's sources, if that has been built."""
    sources = sorted({file for files in _inputs().values() for file in files})
    builder = [*sorted(BUILDER.glob("*.py")), *sorted(EXTENSION.glob("*.[ch]"))]
    return cache / f"{platform.name}-{digest([*sources, *builder], platform, portable)}.library"


def is_installed() -> bool:
    """Whether the package in this clone holds the library of today's sources."""
    built, installed = library_path(host(), False, CACHE), PACKAGE / "runtime" / host().library_name
    return built.exists() and installed.exists() and built.read_bytes() == installed.read_bytes()


def build(platform: Platform, portable: bool = False, cache: Path = CACHE) -> Path:
    """Build the library if the cache lacks it, and return its path there."""
    library = library_path(platform, portable, cache)
    if library.exists():
        return library
    cache.mkdir(parents=True, exist_ok=True)
    inputs = _inputs()
    translations = {
        source: cache / f"{source.stem}-{digest([*files, BUILDER / 'translate.py'], module_name(source))}.json"
        for source, files in inputs.items()
    }
    with ProcessPoolExecutor(
        min(os.cpu_count() or 1, _MOST_WORKERS), multiprocessing.get_context("spawn"), _configure_numba
    ) as pool:
        jobs = [pool.submit(_translate, source, path) for source, path in translations.items() if not path.exists()]
        for job in jobs:
            job.result()
        objects, jobs = [], []
        for translation in sorted(translations.values(), key=lambda path: -path.stat().st_size):  # the longest first
            for instruction_set in platform.instruction_sets:
                settings = platform.llvm_triple, instruction_set
                name = digest([translation, BUILDER / "optimise.py"], platform.name, *settings)
                objects.append(cache / f"{translation.stem}-{name}.o")
                if not objects[-1].exists():
                    jobs.append(pool.submit(_optimise, translation, *settings, objects[-1]))
        for job in jobs:
            job.result()
    kernels = [kernel for path in translations.values() for kernel in json.loads(path.read_bytes())["kernels"]]
    sources = sorted({file for files in inputs.values() for file in files})
    write_atomically(library, link(objects, kernels, sources, platform, portable))
    return library
