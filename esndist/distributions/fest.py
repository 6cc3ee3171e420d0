"""The folded extended skew-t distribution."""

from numpy.typing import ArrayLike

from ..engines.choice import default_tolerance
from ..engines.folding import Folding
from ..engines.scale_mixture.engine import with_tails
from .base import WithNu


class FEST(WithNu):
    """The distribution of ``abs(X)``, coordinate by coordinate, where X is an `EST`; frozen.

    Parameters
    ----------
    mu, Sigma, lam, tau, nu
        The parameters of the `EST` before folding.

    Examples
    --------
    >>> from esndist import FEST
    >>> print(FEST(0.0, 1.0, nu=4).mean().round(6))
    1.0
    """

    _MOST_DIMENSIONS = 1000
    _FIELDS = (*WithNu._FIELDS, "nu")

    def __init__(
        self, mu: ArrayLike, Sigma: ArrayLike, lam: ArrayLike = 0.0, tau: ArrayLike = 0.0, *, nu: float
    ) -> None:
        params, _ = self._freeze(mu, Sigma, lam, tau)
        self._freeze_nu(nu)
        self.__dict__["_engine"] = with_tails(Folding(params, default_tolerance(self.dim)), self._mixing)
