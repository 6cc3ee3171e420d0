"""The orthonormal basis of a design matrix, and the error that names its collinear columns."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr, solve_triangular

_COLLINEAR = 1e-12  # a singular value below this share of the largest counts as zero


class Aliased(ValueError):
    """Some columns of `exog` are linear functions of the others. Dropping those named in `columns` mends it."""

    def __init__(self, message: str, columns: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.columns = list(columns)


def orthonormal(
    exog: np.ndarray, names: Sequence[str], counts: np.ndarray | None, argument: str = "exog"
) -> tuple[np.ndarray, np.ndarray]:
    """The QR factors of ``exog = x @ r``, scaled so that ``x_i x_i'``, weighted by `counts`, averages to I."""
    weighted = exog if counts is None else exog * np.sqrt(counts)[:, None]
    if len(exog) < len(names):  # a few rows with large counts
        weighted = np.pad(weighted, ((0, len(names) - len(exog)), (0, 0)))
    x, r = qr(weighted, mode="economic", check_finite=False)
    size = np.abs(r).max(axis=0)
    scaled = r / np.where(size > 0, size, 1.0)  # so that collinearity does not depend on units of measurement
    if empty := [name for name, length in zip(names, size, strict=True) if not length]:
        fault = "are zero in every row that is used. Drop them, or the unused categories that they stand for."
        raise Aliased(f"{argument} is collinear: columns {empty} {fault}", _aliased(scaled, names))
    _, singular, directions = np.linalg.svd(scaled)
    if (null := singular < _COLLINEAR * singular[0]).any():
        weights, aliased = np.abs(directions[null]).max(axis=0), _aliased(scaled, names)
        involved = [name for name, weight in zip(names, weights, strict=True) if weight > 1e-7]  # in a null vector
        fault = f"are linearly dependent. Drop the aliased ones, {aliased}."
        raise Aliased(f"{argument} is collinear: columns {involved} {fault}", aliased)
    if counts is not None:
        r = r / np.sqrt(counts.sum())
        return solve_triangular(r, exog.T, trans=1).T, r
    return x * np.sqrt(len(exog)), r / np.sqrt(len(exog))


def _aliased(columns: np.ndarray, names: Sequence[str]) -> list[str]:
    """The names of the columns that are linear combinations of those before them."""
    independent: list[int] = []
    floor = _COLLINEAR * np.linalg.norm(columns, 2)
    for j in range(len(names)):
        if np.linalg.svd(columns[:, [*independent, j]], compute_uv=False)[-1] > floor:
            independent.append(j)
    return [name for j, name in enumerate(names) if j not in independent]


def distinct_names(covariates: Sequence[str], others: Sequence[str]) -> list[str]:
    """The covariates' names and then the other parameters', which get trailing underscores until they are unique."""
    names = list(covariates)
    for name in others:
        while name in names:
            name += "_"
        names.append(name)
    return names
