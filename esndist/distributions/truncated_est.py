"""The truncated extended skew-t distribution."""

import numpy as np
from numpy.typing import ArrayLike

from .base import WithNu
from .truncated import Truncated


class TEST(WithNu, Truncated):
    """The extended skew-t distribution given ``a <= X <= b``, frozen.

    With the default ``lam`` and ``tau`` it is the truncated multivariate t. A moment exists if its order in the
    coordinates that have an open side is below ``nu`` plus the number of coordinates with two limits.

    Parameters
    ----------
    mu, Sigma, lam, tau, nu
        The parameters of the `EST` before truncation.
    a, b, tol
        As for `TESN`.

    Examples
    --------
    >>> from esndist import TEST
    >>> TEST([0, 0], [[1, 0.5], [0.5, 1]], nu=4, a=[0, -1], b=[2, np.inf]).mean().round(4)
    array([0.7409, 0.5612])
    """

    __test__ = False  # for pytest, in the modules of users who import it
    _FIELDS = (*WithNu._FIELDS, "a", "b", "nu", "tol")

    def __init__(
        self,
        mu: ArrayLike,
        Sigma: ArrayLike,
        lam: ArrayLike = 0.0,
        tau: ArrayLike = 0.0,
        a: ArrayLike = -np.inf,
        b: ArrayLike = np.inf,
        *,
        nu: float,
        tol: float | None = None,
    ) -> None:
        self._freeze_nu(nu)
        self._freeze_in_box(mu, Sigma, lam, tau, a, b, tol)
