"""The folded extended skew-normal distribution."""

from numpy.typing import ArrayLike

from ..engines.choice import default_tolerance
from ..engines.folding import Folding
from .base import Distribution


class FESN(Distribution):
    """The distribution of ``abs(X)``, coordinate by coordinate, where X is an `ESN`; frozen.

    The mean and covariance need only bivariate marginals. A density, a survival function and a moment with odd
    powers are sums over signs, whose cost doubles with each coordinate involved.

    Parameters
    ----------
    mu, Sigma, lam, tau
        The parameters of the `ESN` before folding.

    Examples
    --------
    >>> from esndist import FESN
    >>> FESN([0, 1], [[1, 0.5], [0.5, 2]], lam=[3, -1], tau=0.5).mean().round(4)
    array([0.7617, 1.3129])
    """

    _MOST_DIMENSIONS = 1000

    def __init__(self, mu: ArrayLike, Sigma: ArrayLike, lam: ArrayLike = 0.0, tau: ArrayLike = 0.0) -> None:
        params, _ = self._freeze(mu, Sigma, lam, tau)
        self.__dict__["_engine"] = Folding(params, default_tolerance(self.dim))
