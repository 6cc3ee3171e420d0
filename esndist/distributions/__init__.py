"""The frozen distributions and the scipy generators: argument checks, array shapes, caching and fitting."""
