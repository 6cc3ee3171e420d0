"""Builds the extension module ``esndist.runtime._kernels`` from the kernels' Python source.

1. `translate`: Numba turns the kernels of each source file into LLVM's intermediate representation (IR).
2. `optimise`: LLVM turns that into an object file, once for each instruction set.
3. `link`: a C compiler joins the objects with ``extension/module.c``, which checks arguments and calls them.

`library` runs these steps for whatever has changed, and `hook` runs `library` when pip builds the package.
"""
