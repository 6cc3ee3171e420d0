"""Declaring and loading kernels, threads, BLAS limits and progress. No statistics."""
