"""The standardised data on which a likelihood is computed. A cell is one response in one row."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dtrtri

from ...engines.frames import FARTHEST
from ..data.dataset import Data
from .basis import Aliased, orthonormal

_ROUNDING = 1e-14  # residuals below this share of the largest value are rounding error
_MOST_EXPONENT = 1000  # the largest binary exponent that a coefficient may need; a float reaches 1023


class Sample:
    """Orthonormal covariates `x`, and the responses' residuals from a rough fit, divided by a rough `scale`.

    There are `n` rows, `p` responses, `k` covariates and `m` covariates of the scale. Coefficients `coef` of `x` stand
    for ``beta = origin + to_beta @ coef * scale``. Each cell is known to lie in an interval, a single point if it
    is `exact`. Its `anchor` is the interval's nearest point to the rough fit, as a standardised residual. The ends `a`
    and `b` are measured from the anchor, so that a thin interval keeps its width.

    Responses are logged if the model asks, and lose their offset. Each row is multiplied by its `stretch`, which
    takes out the variance weights and a rough fit of the scale. Sums over rows are weighted by `counts`.
    """

    def __init__(self, data: Data) -> None:
        lower, upper = data.model_bounds()
        log_jacobian = -np.where(lower == upper, lower, 0.0).sum(axis=1) if data.log else 0.0  # d log(y) = dy / y
        if data.offset is not None:
            lower, upper = lower - data.offset, upper - data.offset
        lower, upper, exog = map(np.ascontiguousarray, (lower, upper, data.exog))  # rounding depends on memory order
        (self.n, self.p), self.k, self.names = lower.shape, exog.shape[1], data.ynames
        self.counts, self.is_weighted, self.exact = data.counts(), data.freq_weights is not None, lower == upper
        self.total, self.offset, self.m = float(self.counts.sum()), data.offset, len(data.scale_names)
        counts = self.counts[:, None]
        used = self.counts > 0 if self.is_weighted else slice(None)
        centre = np.array([_centre(a, b) for a, b in zip(lower[used].T, upper[used].T, strict=True)])
        filled = np.clip(centre, lower, upper)  # one number in each cell, for the rough fits

        self.stretch = None if data.var_weights is None else np.sqrt(data.var_weights)[:, None]
        self.scaling = None if data.exog_scale is None else Scaling(data, filled)
        if self.scaling:
            self.stretch = self.scaling.inverse_rough_scale * (1.0 if self.stretch is None else self.stretch)
        if self.stretch is not None:
            with np.errstate(over="ignore"):
                lower, upper, filled, exog = (part * self.stretch for part in (lower, upper, filled, exog))
            log_jacobian += self.exact.sum(axis=1) * np.log(self.stretch[:, 0])

        x, self.from_beta = orthonormal(exog, data.xnames, data.freq_weights)
        self.to_beta = dtrtri(self.from_beta)[0]
        self.constant = (counts * x).sum(axis=0) / self.total  # the coefficients that come closest to a column of ones
        self.has_constant = bool(1 - self.constant @ self.constant < 1e-10)  # whether x spans a constant

        _check_range(filled, exog, data)
        self.origin = self.to_beta @ (x.T @ (counts * filled)) / self.total
        fitted = exog @ self.origin
        self.scale = _scale((filled - fitted)[used], filled[used], counts[used], data.ynames)
        self.log_jacobian = log_jacobian - self.exact @ np.log(self.scale)  # of each row's density in the data's units
        anchor = np.clip(fitted, lower, upper)
        with np.errstate(over="ignore"):  # a bound such as 1e308 means infinity
            self.a, self.b = (lower - anchor) / self.scale, (upper - anchor) / self.scale
        self.a[self.a < -FARTHEST], self.b[self.b > FARTHEST] = -np.inf, np.inf
        self.x, self.anchor, self._anchor_values = x, (anchor - fitted) / self.scale, anchor

    def on_model_scale(self, offsets: np.ndarray) -> np.ndarray:
        """The responses, on the model's scale, that lie these standardised distances from the anchors."""
        values = (self._anchor_values + offsets * self.scale) / (1.0 if self.stretch is None else self.stretch)
        return np.asarray(values if self.offset is None else values + self.offset)


class Scaling:
    """The covariates of the log scale, as a centred and orthonormal basis `z`.

    Coefficients `g` of `z` stand for ``gamma = origin + to_gamma @ g``, where `origin` is a rough fit. The likelihood's
    scale is that of a row at the covariates' `mean`, which is ``exp(mean @ gamma)`` times the baseline `sigma`.
    """

    def __init__(self, data: Data, filled: np.ndarray) -> None:
        assert data.exog_scale is not None
        counts = data.counts() * data.responded()
        try:
            with_ones = np.column_stack([np.ones(len(counts)), data.exog_scale])
            basis, r = orthonormal(with_ones, ["the constant", *data.scale_names], counts)
        except Aliased as error:
            raise ValueError(
                f"exog_scale is collinear: its columns {error.columns} are constant, or follow from a constant and the "
                "others. sigma is the baseline, so leave out a constant, and one level of each category."
            ) from None
        self.z, self.from_gamma, self.mean = basis[:, 1:], r[1:, 1:], r[0, 1:] / r[0, 0]
        self.to_gamma = np.linalg.inv(self.from_gamma)
        rough = _rough_log_scale(data, filled, basis, counts)
        self.origin = self.to_gamma @ rough
        self.inverse_rough_scale = np.exp(-self.z @ rough)[:, None]
        self.log_typical_slope = self.mean @ self.to_gamma  # the gradient of `log_typical` in g

    def log_typical(self, g: np.ndarray) -> float:
        """``mean @ gamma``: the log of the ratio of the scale at the covariates' mean to the baseline scale."""
        return float(self.mean @ self.origin + self.log_typical_slope @ g)


def _rough_log_scale(data: Data, filled: np.ndarray, basis: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The slopes of log|least-squares residual| on the basis, with an intercept for each response."""
    sqrt_weights = np.sqrt(1.0 if data.var_weights is None else data.var_weights[:, None])
    weights = sqrt_weights * np.sqrt(counts)[:, None]
    size = np.abs(data.exog).max(axis=0)
    exog = data.exog / np.where(size > 0, size, 1.0)
    resid = np.abs(filled - exog @ np.linalg.lstsq(weights * exog, weights * filled)[0]) * sqrt_weights
    # A residual tells nothing of the scale if its cell is open on one side, or if it is zero to rounding.
    informative = np.isfinite(data.lower) & np.isfinite(data.upper) & (resid > 1e-10 * resid.max(axis=0))
    rows, columns = np.nonzero(informative)
    weights = np.sqrt(counts[rows])
    design = np.column_stack([np.eye(filled.shape[1])[columns], basis[rows, 1:]]) * weights[:, None]
    return np.linalg.lstsq(design, np.log(resid[informative]) * weights, rcond=1e-3)[0][filled.shape[1] :]


def _check_range(values: np.ndarray, exog: np.ndarray, data: Data) -> None:
    """Refuse units of measurement in which a coefficient would overflow or underflow."""
    responses, covariates = (np.frexp(np.abs(columns).max(axis=0))[1] for columns in (values, exog))  # binary exponents
    for j, i in np.argwhere(np.abs(responses[:, None] - covariates) > _MOST_EXPONENT):
        raise ValueError(
            f"in these units the coefficient of {data.xnames[i]!r} for {data.ynames[j]!r} is beyond the range of a "
            "float. Rescale them."
        )


def _centre(lower: np.ndarray, upper: np.ndarray) -> float:
    """A typical value of one response, which a few loose bounds do not move."""
    exact = lower[lower == upper]
    bounds = exact if exact.size else np.concatenate([lower, upper])
    return float(np.median(bounds[np.isfinite(bounds)]))


def _scale(resid: np.ndarray, values: np.ndarray, counts: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The root mean square of each response's residuals. Raises ValueError if they are only rounding error."""
    largest = np.abs(resid).max(axis=0)
    for name, spread, size in zip(names, largest, np.abs(values).max(axis=0), strict=True):
        if spread <= _ROUNDING * size:
            raise ValueError(
                f"response {name!r} has no variation left to model: a constant or a linear function of exog "
                "fits every value and interval exactly."
            )
    return largest * np.sqrt((counts * (resid / largest) ** 2).sum(axis=0) / counts.sum())
