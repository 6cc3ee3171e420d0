"""What the truncated distributions share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engines.choice import default_tolerance
from ..engines.direct import MOST_DIMENSIONS
from ..engines.parameters import Parameters
from ..engines.truncation import Estimate, Truncation
from ..gaussian.box import Rows
from ..runtime.jit import Array
from . import inputs
from .frozen import WithMass, computes
from .univariate import WithUnivariate


class Truncated(WithUnivariate, WithMass):
    _MOST_DIMENSIONS = 500

    a: Array
    b: Array
    tol: float | None
    _engine: Truncation

    def _freeze_in_box(
        self,
        mu: ArrayLike,
        Sigma: ArrayLike,
        lam: ArrayLike,
        tau: ArrayLike,
        a: ArrayLike,
        b: ArrayLike,
        tol: float | None,
    ) -> Truncation:
        law, (lower, upper) = self._freeze(mu, Sigma, lam, tau, a=a, b=b)
        inputs.require_ordered({"a": lower, "b": upper}, "coordinate" * bool(self._event))
        self.__dict__["tol"] = tol
        return self._truncation(law, lower, upper)

    def _truncation(self, law: Parameters, a: Array, b: Array) -> Truncation:
        direct = self.dim <= MOST_DIMENSIONS and (self.dim > 1 or len(a) == 1)  # univariate batches are faster without
        tol = self.tol or default_tolerance(self.dim)
        return Truncation(law, a, b, tol, (self.Sigma, self.lam) if direct else None)

    @computes
    def marginal_pdf(self, x: ArrayLike, index: int) -> Any:
        """The density of coordinate ``index`` at the numbers ``x``. It is not that of a univariate `TESN`.

        Examples
        --------
        >>> from esndist import TESN
        >>> TESN([0, 0], [[1, 0.5], [0.5, 1]], a=[-np.inf, 0]).marginal_pdf([-1.0, 0.0, 1.0], 0).round(4)
        array([0.1364, 0.3989, 0.3475])
        """
        (coordinate, *others) = inputs.as_index(index, self.dim)
        if others:
            raise ValueError(f"index must name one coordinate, got {index!r}")

        def evaluate(rows: Rows, x: Array) -> Estimate:
            return self._engine.log_marginal_density(rows, x[:, 0], coordinate)

        return np.exp(self._at_points(evaluate, "a log density", (), x=x))
