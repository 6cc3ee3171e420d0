"""The truncated extended skew-normal distribution."""

import numpy as np
from numpy.typing import ArrayLike

from .truncated import Truncated


class TESN(Truncated):
    """The extended skew-normal distribution given ``a <= X <= b``, frozen.

    Parameters
    ----------
    mu, Sigma, lam, tau
        The parameters of the `ESN` before truncation.
    a, b : array_like, shape ``batch + (p,)``
        Lower and upper truncation limits, in the data's own units. They may be infinite.
    tol : float, optional
        The largest error of a mean, in standard deviations, and of a covariance, in products of two. It is also
        the absolute error of a log probability; a product moment gets ten times it, relative to its size. A
        result that misses it comes with `AccuracyWarning`. The default is 1e-9 up to p = 3, 1e-5 up to 5, 2e-4
        up to 10, 1e-3 up to 20, 3e-3 up to 50 and 1e-2 above.

    Examples
    --------
    >>> from esndist import TESN
    >>> X = TESN([0, 1], [[1, 0.5], [0.5, 2]], lam=[3, -1], tau=0.5, a=[0, -np.inf], b=[2, 1])
    >>> X.cov().round(4)
    array([[0.2188, 0.0384],
           [0.0384, 0.5599]])
    """

    _FIELDS = (*Truncated._FIELDS, "a", "b", "tol")

    def __init__(
        self,
        mu: ArrayLike,
        Sigma: ArrayLike,
        lam: ArrayLike = 0.0,
        tau: ArrayLike = 0.0,
        a: ArrayLike = -np.inf,
        b: ArrayLike = np.inf,
        *,
        tol: float | None = None,
    ) -> None:
        self._freeze_in_box(mu, Sigma, lam, tau, a, b, tol)
