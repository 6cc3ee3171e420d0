"""Hypothesis profiles: `quick` is seeded and the default; choose `long` with --hypothesis-profile=long."""

import os
import sys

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
