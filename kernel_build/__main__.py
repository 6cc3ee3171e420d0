"""``python -m kernel_build`` builds the kernels for this machine, and puts the library in the package."""

import argparse
from pathlib import Path

from .library import CACHE, build, write_atomically
from .platforms import PLATFORMS, host
from .sources import PACKAGE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--platform", choices=PLATFORMS, help="build a portable library for this platform")
    parser.add_argument("--output", type=Path, default=PACKAGE / "runtime", help="the folder to put it in")
    parser.add_argument("--cache", type=Path, default=CACHE, help="the folder that keeps the products of each step")
    options = parser.parse_args()
    platform = PLATFORMS[options.platform] if options.platform else host()
    library = build(platform, portable=bool(options.platform), cache=options.cache.resolve()).read_bytes()
    installed = options.output / platform.library_name
    if not installed.exists() or installed.read_bytes() != library:
        write_atomically(installed, library)


if __name__ == "__main__":
    main()
