"""Compiling and caching kernels, threads, BLAS limits and progress. No statistics."""
