"""Hypothesis profiles: `quick` is seeded and the default; choose `long` with --hypothesis-profile=long."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

_COMMON = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("quick", max_examples=25, derandomize=True, **_COMMON)
settings.register_profile("long", max_examples=500, derandomize=False, print_blob=True, **_COMMON)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def no_open_figures():
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def package_copy(tmp_path):
    """A copy of the package, with its library of kernels. Python imports it when started in the folder above it."""
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(__file__).parents[1] / "esndist", tmp_path / "esndist", ignore=ignored)
