"""Which source files hold kernels, and which files their machine code depends on. Nothing here imports them."""

import ast
import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

BUILDER = Path(__file__).resolve().parent
ROOT = BUILDER.parent
PACKAGE = ROOT / "esndist"
_DECLARATIONS = PACKAGE / "runtime" / "kernels.py"
_TRANSLATION = PACKAGE / "runtime" / "compiler" / "translation.py"


@cache
def _imports(path: Path) -> set[tuple[Path, str]]:
    """The files of the package that this one imports from as it loads, each with the name that it takes."""
    found = set()
    for node in ast.parse(path.read_bytes(), path).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                candidates = [source / f"{alias.name}.py", source / "__init__.py", source.with_suffix(".py")]
                found.add((next(file for file in candidates if file.is_file()), alias.name))
    return found


def kernel_files() -> list[Path]:
    """The files that declare a kernel."""
    mentions = (path for path in sorted(PACKAGE.rglob("*.py")) if b"kernel" in path.read_bytes())
    return [path for path in mentions if (_DECLARATIONS, "kernel") in _imports(path)]


def dependencies(path: Path) -> list[Path]:
    """This file, the compiler, and all that they import in turn: any of them may hold a helper or a constant."""
    found, waiting = set(), [path, _TRANSLATION]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            waiting += [imported for imported, _ in _imports(file)]
    return sorted(found)


def module_name(path: Path) -> str:
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def digest(files: Iterable[Path], *settings: object) -> str:
    """A name for whatever is made from these files and settings."""
    contents = b"\0".join([*(file.read_bytes() for file in files), repr(settings).encode()])
    return hashlib.sha256(contents).hexdigest()[:16]
