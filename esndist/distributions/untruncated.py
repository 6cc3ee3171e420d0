"""The base of `ESN` and `EST`: marginal, conditional and affine distributions, and Azzalini's parameters.

frozen.py defines the batch and the event shape. Propositions are those of Galarza, Matos, Dey and Lachos.
"""

from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..engines.parameters import Parameters
from ..runtime.arrays import Array, Ints
from . import inputs
from .base import Distribution
from .frozen import Frozen, computes

Derived = TypeVar("Derived", bound=Frozen)


class Untruncated(Distribution):
    _MOST_DIMENSIONS = 5000

    def _tails(self) -> dict[str, Any]:
        """The constructor's arguments for the tails: `nu`, if the class has it."""
        return {"nu": self.__dict__["nu"]} if "nu" in self._FIELDS else {}

    def _conditional(self, params: Parameters, given: Ints, points: Array) -> tuple[Parameters, dict[str, Any]]:
        """The parameters of the other coordinates given ``X[given] = points``, and their `_tails`."""
        return params.conditional(given, points), {}

    def _as(self, family: type[Derived], **limits: ArrayLike) -> Derived:
        """The truncated or the folded distribution with the same parameters."""
        labelling = inputs.Labelling(self._labels)
        for name, value in limits.items():
            inputs.as_points(name, value, self._event, labelling)  # only to check its labels against ours
        derived = family(self.mu, self.Sigma, self.lam, self.tau, **limits, **self._tails())  # type: ignore[call-arg]
        derived.__dict__["_labels"] = labelling.coordinates
        return derived

    def _like(self, params: Parameters, batch: tuple[int, ...], kept: Ints | None, scalar: bool, **tails: Any) -> Self:
        """A new one of this class, with the pandas labels of the coordinates `kept`. If `scalar`, so is its Sigma."""
        Sigma, lam = params.public()
        event = () if scalar else params.loc.shape[1:]
        mu, tau = params.loc.reshape(batch + event), params.tau.reshape(batch)
        family: Any = type(self)
        derived = family(mu, Sigma.reshape(event * 2), lam.reshape(event), tau, **self._tails() | tails)
        if self._labels is not None and kept is not None:
            derived.__dict__["_labels"] = tuple(self._labels[i] for i in kept)
        return derived

    @computes
    def marginal(self, index: Any) -> Self:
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
        return self._like(self._engine.params.marginal(kept), self._batch, kept, scalar)

    @computes
    def conditional(self, index: Any, values: ArrayLike) -> Self:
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
        params, tails = self._conditional(self._engine.params.take(rows), given, points)
        return self._like(params, batch, np.setdiff1d(np.arange(self.dim), given), False, **tails)

    @computes
    def affine(self, A: ArrayLike, shift: ArrayLike = 0.0) -> Self:
        """The distribution of ``A @ X + shift``, for ``A`` of full row rank.

        A vector ``A`` gives one linear combination, as a univariate distribution. A scalar rescales.

        Examples
        --------
        >>> from esndist import ESN
        >>> ESN([0, 1], [[1, 0], [0, 1]], lam=[2, 2]).affine([1, 1])
        ESN(mu=1, Sigma=2, lam=2.82843, tau=0)
        """
        matrix = inputs.require_finite("A", inputs.as_floats("A", A))
        inputs.Labelling(self._labels).add("A", A, None, "coordinates")
        scalar = matrix.ndim == 1 or (matrix.ndim == 0 and not self._event)
        matrix = np.atleast_2d(matrix) if matrix.ndim else matrix * np.eye(self.dim)
        if matrix.ndim != 2 or matrix.shape[1] != self.dim or not len(matrix):
            raise ValueError(f"A has shape {np.shape(A)}, but must have {self.dim} columns and at least one row")
        rows = matrix * self._engine.params.scale  # rank is judged free of the units of X
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        if not lengths.all() or np.linalg.matrix_rank(rows / lengths) < len(matrix):
            raise ValueError("A must have full row rank, or the result has no density")
        outputs = inputs.Labelling()
        outputs.add("A", A, "coordinates", None)
        moved = inputs.as_vector("shift", shift, () if scalar else matrix.shape[:1], outputs)
        return self._like(self._engine.params.affine(matrix, moved), self._batch, None, scalar)

    @classmethod
    def _from_azzalini(cls: Any, xi: Any, Omega: Any, alpha: Any, tau: Any, **tails: Any) -> Any:
        try:
            checked = cls(xi, Omega, alpha, tau, **tails)  # only to check the arguments; its lam holds alpha
        except ValueError as error:
            raise ValueError(f"{error} (mu, Sigma and lam are xi, Omega and alpha here)") from None
        params = checked._engine.params  # lam_chol = chol' alpha, and our tau is Azzalini's times sqrt(1 + lam'lam)
        params = params._replace(lam_chol=np.reshape(checked.lam, (1, -1)) @ params.chol[0])
        lam = params.public()[1].reshape(checked._event)
        skewed = cls(checked.mu, checked.Sigma, lam, checked.tau * params.selection_sd()[0], **tails)
        skewed.__dict__["_labels"] = checked._labels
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
        params = self._engine.params
        alpha = np.linalg.solve(params.chol[0].T, params.lam_chol[0]).reshape(self._event)[()]
        return self.mu.copy(), self.Sigma.copy(), alpha, self.tau / params.selection_sd()[0]
