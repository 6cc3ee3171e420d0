"""The data as the likelihood sees them: free of units."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dtrtri

from ...engines.frames import FARTHEST
from ..data.dataset import Data

_COLLINEAR = 1e-12
_ROUNDING = 1e-14
_EXPONENTS = 1000  # of two; a float reaches 1023


class Aliased(ValueError):
    """Some columns of `exog` are linear functions of the others."""

    def __init__(self, message: str, columns: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.columns = list(columns)


class Sample:
    """Orthonormal covariates `x`, and responses less a rough fit, over a rough scale.

    Coefficients `coef` of `x` stand for ``beta = origin + to_beta @ coef * scale``. Each cell has an
    `anchor`, which is a point of it, and bounds `a` and `b` measured from there, so that a thin interval keeps
    its width.
    """

    def __init__(self, data: Data) -> None:
        lower, upper, exog = map(np.ascontiguousarray, (data.lower, data.upper, data.exog))  # or bits follow the layout
        self.n, self.p = lower.shape
        self.k, self.names = exog.shape[1], data.ynames
        x, self.from_beta = _orthonormal(exog, data.xnames)
        self.to_beta = dtrtri(self.from_beta)[0]
        self.constant = x.mean(axis=0)  # the coefficients that come closest to a column of ones
        self.has_constant = bool(1 - self.constant @ self.constant < 1e-10)

        centre = np.array([_centre(a, b) for a, b in zip(lower.T, upper.T, strict=True)])
        filled = np.clip(centre, lower, upper)
        _check_range(filled, exog, data)
        self.origin = self.to_beta @ (x.T @ filled) / self.n
        fitted = exog @ self.origin
        self.scale = _scale(filled - fitted, filled, data.ynames)
        anchor = np.clip(fitted, lower, upper)
        with np.errstate(over="ignore"):  # a bound such as 1e308 means infinity
            self.a, self.b = (lower - anchor) / self.scale, (upper - anchor) / self.scale
        self.a[self.a < -FARTHEST], self.b[self.b > FARTHEST] = -np.inf, np.inf
        self.x, self.anchor, self.exact = x, (anchor - fitted) / self.scale, lower == upper

    def in_data_units(self, offsets: np.ndarray, data: Data) -> np.ndarray:
        """The values that lie these offsets from the anchors."""
        return np.clip(data.exog @ self.origin, data.lower, data.upper) + offsets * self.scale


def _orthonormal(exog: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """`x` with ``x.T @ x = n I`` and a triangular `r` with ``exog = x @ r``."""
    x, r = qr(exog, mode="economic", check_finite=False)
    size = np.abs(r).max(axis=0)
    if not size.all():
        empty = [name for name, length in zip(names, size, strict=True) if not length]
        raise Aliased(
            f"exog is collinear: columns {empty} are zero in every row that is used. Drop them, or the unused "
            "categories that they stand for.",
            _aliased(r / np.where(size > 0, size, 1.0), names),
        )
    _, singular, directions = np.linalg.svd(r / size)
    if (null := singular < _COLLINEAR * singular[0]).any():
        weights, aliased = np.abs(directions[null]).max(axis=0), _aliased(r / size, names)
        involved = [name for name, weight in zip(names, weights, strict=True) if weight > 1e-7]
        raise Aliased(
            f"exog is collinear: columns {involved} are linearly dependent. Drop the aliased ones, {aliased}.", aliased
        )
    root_n = np.sqrt(len(exog))
    return x * root_n, r / root_n


def _aliased(columns: np.ndarray, names: Sequence[str]) -> list[str]:
    """The columns that add nothing to those before them."""
    independent: list[int] = []
    floor = _COLLINEAR * np.linalg.norm(columns, 2)
    for j in range(len(names)):
        if np.linalg.svd(columns[:, [*independent, j]], compute_uv=False)[-1] > floor:
            independent.append(j)
    return [name for j, name in enumerate(names) if j not in independent]


def _check_range(values: np.ndarray, exog: np.ndarray, data: Data) -> None:
    """Refuse units in which a coefficient would overflow or underflow."""
    responses, covariates = (np.frexp(np.abs(columns).max(axis=0))[1] for columns in (values, exog))
    for j, i in np.argwhere(np.abs(responses[:, None] - covariates) > _EXPONENTS):
        raise ValueError(
            f"in these units the coefficient of {data.xnames[i]!r} for {data.ynames[j]!r} is beyond the range of a "
            "float. Rescale them."
        )


def _centre(lower: np.ndarray, upper: np.ndarray) -> float:
    """A typical value of one response, which a few loose bounds do not move."""
    exact = lower[lower == upper]
    bounds = exact if exact.size else np.concatenate([lower, upper])
    return float(np.median(bounds[np.isfinite(bounds)]))


def _scale(resid: np.ndarray, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
    largest = np.abs(resid).max(axis=0)
    for name, spread, size in zip(names, largest, np.abs(values).max(axis=0), strict=True):
        if spread <= _ROUNDING * size:
            raise ValueError(
                f"response {name!r} has no variation left to model: a constant or a linear function of exog "
                "fits every value and interval exactly."
            )
    return largest * np.sqrt(np.mean((resid / largest) ** 2, axis=0))
