"""The public distributions: checks, shapes and caching."""
