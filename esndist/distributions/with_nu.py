"""What the skew-t classes add to their ESN counterparts: the parameter `nu`, and the scale variable that it names."""

import math
from typing import Any

from ..mixing.student import StudentScale
from ..mixing.variable import CONSTANT, ScaleVariable
from . import inputs
from .univariate import WithUnivariate


class WithNu(WithUnivariate):
    """With an infinite ``nu`` the scale variable is constant, and the engine is the ESN's own."""

    _METHODS = ("auto", "integration")
    nu: float

    def _freeze_nu(self, nu: Any) -> None:
        """Check and store `nu`. Inside the package it may also be the `ScaleVariable` of any family."""
        if not isinstance(nu, ScaleVariable):
            value = nu if type(nu) in (float, int) and nu < 1e308 else inputs.as_floats("nu", nu)
            if getattr(value, "ndim", 0) or not value > 0:
                raise ValueError(f"nu must be one positive number, or inf, got {nu!r}")
            nu = CONSTANT if value == math.inf else StudentScale(float(value))
        self.__dict__.update(nu=nu.argument, _mixing=nu)
