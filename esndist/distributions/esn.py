"""The extended skew-normal distribution."""

import numpy as np
from numpy.typing import ArrayLike

from ..engines.choice import default_tolerance
from ..engines.truncation import Truncation
from . import inputs
from .constrained import ConstrainedESN
from .fesn import FESN
from .tesn import TESN
from .untruncated import Untruncated


class ESN(Untruncated):
    """The extended skew-normal distribution, frozen.

    Its density is proportional to ``phi(x; mu, Sigma) * Phi(tau + lam @ Sigma^(-1/2) @ (x - mu))``, where the
    square root is the symmetric one. ``tau=0`` gives the skew-normal and ``lam=0`` the normal.

    Parameters
    ----------
    mu : array_like, shape ``batch + (p,)``
        Location. It is not the mean unless ``lam=0``.
    Sigma : float or array_like, shape ``(p, p)``
        Dispersion: symmetric and positive definite. A scalar is a variance, and makes the distribution
        univariate, with no axis of coordinates.
    lam : array_like, shape ``(p,)``
        Skewness. A scalar fills every coordinate, as it does for ``mu``.
    tau : array_like, shape ``batch``
        Extension.

    Examples
    --------
    >>> from esndist import ESN
    >>> X = ESN([0, 1], [[1, 0.5], [0.5, 2]], lam=[3, -1], tau=0.5)
    >>> X.mean().round(4)
    array([0.5782, 0.8371])
    """

    def __init__(self, mu: ArrayLike, Sigma: ArrayLike, lam: ArrayLike = 0.0, tau: ArrayLike = 0.0) -> None:
        params, _ = self._freeze(mu, Sigma, lam, tau)
        self.__dict__["_engine"] = Truncation.untruncated(params, default_tolerance(self.dim))

    def truncate(self, a: ArrayLike = -np.inf, b: ArrayLike = np.inf) -> TESN:
        """This distribution given ``a <= X <= b``.

        Examples
        --------
        >>> from esndist import ESN
        >>> ESN(0.0, 1.0, lam=2.0).truncate(0.0, 1.0)
        TESN(mu=0, Sigma=1, lam=2, tau=0, a=0, b=1)
        """
        return self._as(TESN, a=a, b=b)

    def constrain(
        self, A: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, *, tol: float | None = None
    ) -> ConstrainedESN:
        """This distribution given ``lower <= A @ X <= upper``.

        Parameters
        ----------
        A : array_like, shape ``(m, p)``
            Any number of rows, up to 500, of any rank. A vector is one constraint, whose limits have no last axis.
        lower, upper : array_like, shape ``batch + (m,)``
            They may be infinite. A region with no volume is an error.
        tol : float, optional
            As for `TESN`. The default is that of ``max(m, p)`` dimensions, and at least 1e-6 where ``m > p``.

        Returns
        -------
        A frozen distribution with the `mean`, `cov`, `var`, `std`, `mass`, `log_mass`, `pdf`, `logpdf`, `rvs` and
        `error_estimate` of a `TESN`.

        Examples
        --------
        >>> from esndist import ESN
        >>> triangle = ESN([0, 0], np.eye(2)).constrain([[1, 0], [0, 1], [1, 1]], [0, 0, -np.inf], [np.inf, np.inf, 1])
        >>> print(triangle.mass().round(6), triangle.mean().round(6))
        0.06773 [0.32224 0.32224]
        """
        labelling = inputs.Labelling(self._labels)
        labelling.add("A", A, None, "coordinates")
        constrained = ConstrainedESN(self.mu, self.Sigma, self.lam, self.tau, A, lower, upper, tol)
        constrained.__dict__["_labels"] = labelling.coordinates
        return constrained

    def fold(self) -> FESN:
        """The distribution of ``abs(X)``.

        Examples
        --------
        >>> from esndist import ESN
        >>> ESN(1.0, 4.0, lam=2.0).fold()
        FESN(mu=1, Sigma=4, lam=2, tau=0)
        """
        return self._as(FESN)

    @classmethod
    def from_azzalini(cls, xi: ArrayLike, Omega: ArrayLike, alpha: ArrayLike, tau: ArrayLike = 0.0) -> "ESN":
        """From the parameters of R's ``sn`` package, whose ``alpha`` and ``tau`` both differ from ours.

        A scalar ``Omega`` is a variance: the square of ``omega`` in ``dsn``.

        Examples
        --------
        >>> from esndist import ESN
        >>> ESN.from_azzalini(0.0, 4.0, alpha=0.75, tau=1.0)
        ESN(mu=0, Sigma=4, lam=0.75, tau=1.25)
        """
        return cls._from_azzalini(xi, Omega, alpha, tau)
