"""The data as the likelihood sees them: free of units, and grouped by censoring pattern."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dtrtri

_BLOCK_ROWS = 8192  # above 10,000, OpenBLAS starts threads that cost more than these thin products
_BLOCK_CELLS = 2_000_000  # bounds a block's table of scores
_COLLINEAR = 1e-12
_ROUNDING = 1e-14


class Block(NamedTuple):
    """Rows whose exact cells are the same responses. Rows lie along the last axis of `x` and `anchor`."""

    rows: np.ndarray
    order: np.ndarray  # the exact responses, then the others
    n_exact: int
    latent: np.ndarray  # where the other responses and the selection stand in (responses, selection)
    n_bounded: int  # the most censored cells in a row
    x: np.ndarray
    anchor: np.ndarray  # a point of each cell: its value, if it is exact
    a: np.ndarray  # bounds of the other cells, measured from their anchors so that a thin interval keeps its width
    b: np.ndarray
    log_jacobian: float


class Sample:
    """Orthonormal covariates `x`, and responses less a rough fit, over a rough scale.

    Coefficients `coef` of `x` stand for ``beta = origin + to_beta @ coef * scale``.
    """

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, exog: np.ndarray, ynames: Sequence[str], xnames: Sequence[str]
    ) -> None:
        lower, upper, exog = map(np.ascontiguousarray, (lower, upper, exog))  # or the last bits follow the layout
        self.n, self.p = lower.shape
        self.k = exog.shape[1]
        x, self.from_beta = _orthonormal(exog, xnames)
        self.to_beta = dtrtri(self.from_beta)[0]
        self.constant = x.mean(axis=0)  # the coefficients that come closest to a column of ones
        self.has_constant = bool(1 - self.constant @ self.constant < 1e-10)

        centre = np.array([_centre(a, b) for a, b in zip(lower.T, upper.T, strict=True)])
        filled = np.clip(centre, lower, upper)
        self.origin = self.to_beta @ (x.T @ filled) / self.n
        fitted = exog @ self.origin
        self.scale = _scale(filled - fitted, filled, ynames)
        anchor = np.clip(fitted, lower, upper)
        with np.errstate(over="ignore"):  # a bound such as 1e308 means infinity
            a, b = (lower - anchor) / self.scale, (upper - anchor) / self.scale
        self.blocks = list(self._blocks(x, (anchor - fitted) / self.scale, a, b, lower == upper))
        self.n_bounded = max(block.n_bounded for block in self.blocks)

    def _blocks(
        self, x: np.ndarray, anchor: np.ndarray, a: np.ndarray, b: np.ndarray, exact: np.ndarray
    ) -> Iterator[Block]:
        size = max(16, min(_BLOCK_ROWS, _BLOCK_CELLS // (self.p * (self.k + self.p))))
        by_pattern = np.lexsort(exact.T)
        changes = np.flatnonzero(np.diff(exact[by_pattern], axis=0).any(axis=1)) + 1
        for group in np.split(by_pattern, changes):
            known, other = np.flatnonzero(exact[group[0]]), np.flatnonzero(~exact[group[0]])
            for start in range(0, len(group), size):
                rows = group[start : start + size]
                low, high = a[np.ix_(rows, other)], b[np.ix_(rows, other)]
                yield Block(
                    rows=rows,
                    order=np.concatenate([known, other]),
                    n_exact=len(known),
                    latent=np.append(other, self.p),
                    n_bounded=int((np.isfinite(low) | np.isfinite(high)).sum(axis=1).max()),
                    x=np.ascontiguousarray(x[rows].T),
                    anchor=np.ascontiguousarray(anchor[rows].T),
                    a=low,
                    b=high,
                    log_jacobian=-float(np.log(self.scale[known] * np.sqrt(2 * np.pi)).sum()),
                )


def _orthonormal(exog: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """`x` with ``x.T @ x = n I`` and a triangular `r` with ``exog = x @ r``."""
    x, r = qr(exog, mode="economic", check_finite=False)
    size = np.abs(r).max(axis=0)
    if not size.all():
        raise ValueError(
            f"exog is collinear: column {names[int(np.argmin(size))]!r} is zero in every row that is used. "
            "Drop it, or the unused category that it stands for."
        )
    _, singular, directions = np.linalg.svd(r / size)
    if singular[-1] < _COLLINEAR * singular[0]:
        involved = [name for name, weight in zip(names, directions[-1], strict=True) if abs(weight) > 1e-7]
        raise ValueError(f"exog is collinear: columns {involved} are linearly dependent. Drop one of them.")
    root_n = np.sqrt(len(exog))
    return x * root_n, r / root_n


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
