"""The extended skew-normal distribution."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engines.choice import default_tolerance
from ..engines.parameters import Parameters
from ..engines.truncation import Truncation
from ..runtime.jit import Array, Ints
from . import inputs
from .constrained import ConstrainedESN
from .fesn import FESN
from .frozen import computes
from .tesn import TESN
from .univariate import WithUnivariate


class ESN(WithUnivariate):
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

    _MOST_DIMENSIONS = 5000

    def __init__(self, mu: ArrayLike, Sigma: ArrayLike, lam: ArrayLike = 0.0, tau: ArrayLike = 0.0) -> None:
        law, _ = self._freeze(mu, Sigma, lam, tau)
        self.__dict__["_engine"] = Truncation.whole(law, default_tolerance(self.dim))

    def _like(self, law: Parameters, batch: tuple[int, ...], kept: Ints | None, scalar: bool) -> "ESN":
        """The frozen form of a derived law, whose coordinates are those ``kept``, or new ones."""
        (Sigma, lam), event = law.public(), () if scalar else law.loc.shape[1:]
        mu, tau = law.loc.reshape(batch + event), law.tau.reshape(batch)
        derived = ESN(mu, Sigma.reshape(event * 2), lam.reshape(event), tau)
        if self._labels is not None and kept is not None:
            derived.__dict__["_labels"] = tuple(self._labels[i] for i in kept)
        return derived

    @computes
    def marginal(self, index: Any) -> "ESN":
        """The distribution of the coordinates in ``index``, in that order (Proposition 2).

        One integer gives a univariate distribution; a list keeps the axis of coordinates.

        Examples
        --------
        >>> from esndist import ESN
        >>> ESN([0, 1], [[1, 0], [0, 4]], lam=[3, 1]).marginal(0)
        ESN(mu=0, Sigma=1, lam=2.12132, tau=0)
        """
        kept = inputs.as_index(index, self.dim)
        scalar = not self._event or isinstance(index, int | np.integer)
        return self._like(self._engine.law.marginal(kept), self._batch, kept, scalar)

    @computes
    def conditional(self, index: Any, values: ArrayLike) -> "ESN":
        """The distribution of the other coordinates, given ``X[index] = values`` (Proposition 2).

        Leading axes of ``values`` broadcast with the batch. It has a last axis only if ``index`` is a list.

        Examples
        --------
        >>> from esndist import ESN
        >>> ESN([0, 1], [[1, 0], [0, 4]], lam=[3, 1]).conditional([0], [0.5])
        ESN(mu=[1], Sigma=[[4]], lam=[1], tau=1.5)
        """
        given = inputs.as_index(index, self.dim)
        if len(given) == self.dim:
            raise ValueError("index names every coordinate, which leaves none to have a distribution")
        labelling = inputs.Labelling(self._labels and tuple(self._labels[i] for i in given))
        event = () if isinstance(index, int | np.integer) else given.shape
        points = inputs.require_finite("values", inputs.as_points("values", values, event, labelling))
        batch = inputs.broadcast(values=points.shape[:-1], parameters=self._batch)
        rows = np.broadcast_to(np.arange(self._engine.n).reshape(self._batch), batch).ravel()
        points = np.broadcast_to(points, batch + given.shape).reshape(-1, len(given))
        law = self._engine.law.take(rows).conditional(given, points)
        return self._like(law, batch, np.setdiff1d(np.arange(self.dim), given), False)

    @computes
    def affine(self, A: ArrayLike, shift: ArrayLike = 0.0) -> "ESN":
        """The distribution of ``A @ X + shift``, for ``A`` of full row rank.

        A vector ``A`` gives one linear combination, as a univariate distribution. A scalar rescales.

        Examples
        --------
        >>> from esndist import ESN
        >>> ESN([0, 1], [[1, 0], [0, 1]], lam=[2, 2]).affine([1, 1])
        ESN(mu=1, Sigma=2, lam=2.82843, tau=0)
        """
        matrix, labelling = (inputs.require_finite("A", inputs.as_floats("A", A)), inputs.Labelling(self._labels))
        labelling.add("A", A, None, "coordinates")
        scalar = matrix.ndim == 1 or (matrix.ndim == 0 and not self._event)
        matrix = np.atleast_2d(matrix) if matrix.ndim else matrix * np.eye(self.dim)
        if matrix.ndim != 2 or matrix.shape[1] != self.dim or not len(matrix):
            raise ValueError(f"A has shape {np.shape(A)}, but must have {self.dim} columns and at least one row")
        rows = matrix * self._engine.law.scale
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        if not lengths.all() or np.linalg.matrix_rank(rows / lengths) < len(matrix):
            raise ValueError("A must have full row rank, or the result has no density")
        outputs = inputs.Labelling()
        outputs.add("A", A, "coordinates", None)
        moved = inputs.as_vector("shift", shift, () if scalar else matrix.shape[:1], outputs)
        return self._like(self._engine.law.affine(matrix, moved), self._batch, None, scalar)

    def truncate(self, a: ArrayLike = -np.inf, b: ArrayLike = np.inf) -> TESN:
        """This distribution given ``a <= X <= b``.

        Examples
        --------
        >>> from esndist import ESN
        >>> ESN(0.0, 1.0, lam=2.0).truncate(0.0, 1.0)
        TESN(mu=0, Sigma=1, lam=2, tau=0, a=0, b=1)
        """
        labelling = inputs.Labelling(self._labels)
        for name, value in ("a", a), ("b", b):
            inputs.as_points(name, value, self._event, labelling)
        truncated = TESN(self.mu, self.Sigma, self.lam, self.tau, a, b)
        truncated.__dict__["_labels"] = labelling.coordinates
        return truncated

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
        folded = FESN(self.mu, self.Sigma, self.lam, self.tau)
        folded.__dict__["_labels"] = self._labels
        return folded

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
        try:
            normal = cls(xi, Omega, alpha, tau)
        except ValueError as error:
            raise ValueError(f"{error} (mu, Sigma and lam are xi, Omega and alpha here)") from None
        law = normal._engine.law
        law = law._replace(slant=np.reshape(normal.lam, (1, -1)) @ law.root[0])
        lam = law.public()[1].reshape(normal._event)
        skewed = cls(normal.mu, normal.Sigma, lam, normal.tau * law.stretch()[0])
        skewed.__dict__["_labels"] = normal._labels
        return skewed

    @computes
    def to_azzalini(self) -> tuple[Array, Array, Array, Array]:
        """``(xi, Omega, alpha, tau)`` as R's ``sn`` package defines them; the inverse of `from_azzalini`.

        Examples
        --------
        >>> from esndist import ESN
        >>> np.array(ESN(0.0, 4.0, lam=0.75, tau=1.25).to_azzalini())
        array([0.  , 4.  , 0.75, 1.  ])
        """
        law = self._engine.law
        alpha = np.linalg.solve(law.root[0].T, law.slant[0]).reshape(self._event)[()]
        return self.mu.copy(), self.Sigma.copy(), alpha, self.tau / law.stretch()[0]
