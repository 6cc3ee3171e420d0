"""Turns kernels into machine code with Numba. Only a build and the run-time fallback import this folder."""
