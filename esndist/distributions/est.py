"""The extended skew-t distribution."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engines.choice import default_tolerance
from ..engines.parameters import Parameters
from ..engines.scale_mixture.engine import conditionals, with_tails
from ..engines.truncation import Truncation
from ..runtime.arrays import Array, Ints
from .base import WithNu
from .fest import FEST
from .truncated_est import TEST
from .untruncated import Untruncated


class EST(WithNu, Untruncated):
    """The extended skew-t distribution of Arellano-Valle and Genton (2010), frozen.

    With ``z = Sigma^(-1/2) @ (x - mu)``, its density is proportional to
    ``t(x; mu, Sigma, nu) * T((tau + lam @ z) * sqrt((nu + p) / (nu + z @ z)); nu + p)``. ``tau=0`` gives the skew-t,
    ``lam=0, tau=0`` Student's t, and ``nu=inf`` the `ESN`. Moments of order ``nu`` and above are infinite or NaN.
    Here t is Student's density in p dimensions, and T Student's univariate distribution function.

    Parameters
    ----------
    mu, Sigma, lam, tau
        As for `ESN`.
    nu : float
        Degrees of freedom: any positive number.

    Examples
    --------
    >>> from esndist import EST
    >>> X = EST(0.0, 1.0, lam=3.0, nu=4)
    >>> print(X.mean().round(4), X.moment(4))
    0.9487 inf
    """

    _FIELDS = (*Untruncated._FIELDS, "nu")

    def __init__(
        self, mu: ArrayLike, Sigma: ArrayLike, lam: ArrayLike = 0.0, tau: ArrayLike = 0.0, *, nu: float
    ) -> None:
        params, _ = self._freeze(mu, Sigma, lam, tau)
        self._freeze_nu(nu)
        self.__dict__["_engine"] = with_tails(Truncation.untruncated(params, default_tolerance(self.dim)), self._mixing)

    def _conditional(self, params: Parameters, given: Ints, points: Array) -> tuple[Parameters, dict[str, Any]]:
        (_, params, mixing), *others = conditionals(params, self._mixing, given, points)  # grouped by scale variable
        if others or not len(params.scale) or (params.scale != params.scale[0]).any():
            raise ValueError("values: the Sigma of a conditional EST depends on them and on mu, so give one at a time")
        return params, {"nu": mixing}

    def truncate(self, a: ArrayLike = -np.inf, b: ArrayLike = np.inf) -> TEST:
        """This distribution given ``a <= X <= b``.

        Examples
        --------
        >>> from esndist import EST
        >>> EST(0.0, 1.0, nu=3).truncate(0.0, 1.0)
        TEST(mu=0, Sigma=1, lam=0, tau=0, a=0, b=1, nu=3)
        """
        return self._as(TEST, a=a, b=b)

    def fold(self) -> FEST:
        """The distribution of ``abs(X)``.

        Examples
        --------
        >>> from esndist import EST
        >>> EST(1.0, 4.0, nu=3).fold()
        FEST(mu=1, Sigma=4, lam=0, tau=0, nu=3)
        """
        return self._as(FEST)

    @classmethod
    def from_azzalini(
        cls, xi: ArrayLike, Omega: ArrayLike, alpha: ArrayLike, tau: ArrayLike = 0.0, *, nu: float
    ) -> "EST":
        """From the parameters of R's ``sn`` package, as `ESN.from_azzalini`.

        Examples
        --------
        >>> from esndist import EST
        >>> EST.from_azzalini(0.0, 4.0, alpha=0.75, nu=5)
        EST(mu=0, Sigma=4, lam=0.75, tau=0, nu=5)
        """
        return cls._from_azzalini(xi, Omega, alpha, tau, nu=nu)
