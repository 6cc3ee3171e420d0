"""The data as the likelihood sees them: free of units."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dtrtri

from ...engines.frames import FARTHEST
from ..data.dataset import Data
from .basis import orthonormal
from .scaling import Scaling

_ROUNDING = 1e-14
_EXPONENTS = 1000  # of two; a float reaches 1023


class Sample:
    """Orthonormal covariates `x`, and responses less a rough fit, over a rough scale.

    Coefficients `coef` of `x` stand for ``beta = origin + to_beta @ coef * scale``. Each cell has an
    `anchor`, which is a point of it, and bounds `a` and `b` measured from there, so that a thin interval keeps
    its width.

    Responses are on the model's scale, less their offset. They and the covariates are multiplied by `stretch`, which
    takes out the variance weights and a rough fit of the scale. Sums over rows are weighted by `counts`.
    """

    def __init__(self, data: Data) -> None:
        lower, upper = data.model_bounds()
        log_jacobian = -np.where(lower == upper, lower, 0.0).sum(axis=1) if data.log else 0.0  # d log(y) = dy / y
        if data.offset is not None:
            lower, upper = lower - data.offset, upper - data.offset
        lower, upper, exog = map(np.ascontiguousarray, (lower, upper, data.exog))  # or bits follow the layout
        (self.n, self.p), self.k, self.names = lower.shape, exog.shape[1], data.ynames
        self.counts, self.is_weighted, self.exact = data.counts(), data.freq_weights is not None, lower == upper
        self.total, self.offset, self.m = float(self.counts.sum()), data.offset, len(data.scale_names)
        counts = self.counts[:, None]
        used = self.counts > 0 if self.is_weighted else slice(None)
        centre = np.array([_centre(a, b) for a, b in zip(lower[used].T, upper[used].T, strict=True)])
        filled = np.clip(centre, lower, upper)

        self.stretch = None if data.var_weights is None else np.sqrt(data.var_weights)[:, None]
        self.scaling = None if data.exog_scale is None else Scaling(data, filled)
        if self.scaling:
            self.stretch = self.scaling.rough_stretch * (1.0 if self.stretch is None else self.stretch)
        if self.stretch is not None:
            with np.errstate(over="ignore"):
                lower, upper, filled, exog = (part * self.stretch for part in (lower, upper, filled, exog))
            log_jacobian += self.exact.sum(axis=1) * np.log(self.stretch[:, 0])

        x, self.from_beta = orthonormal(exog, data.xnames, data.freq_weights)
        self.to_beta = dtrtri(self.from_beta)[0]
        self.constant = (counts * x).sum(axis=0) / self.total  # the coefficients that come closest to a column of ones
        self.has_constant = bool(1 - self.constant @ self.constant < 1e-10)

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
        """The responses that lie these offsets from the anchors."""
        values = (self._anchor_values + offsets * self.scale) / (1.0 if self.stretch is None else self.stretch)
        return np.asarray(values if self.offset is None else values + self.offset)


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


def _scale(resid: np.ndarray, values: np.ndarray, counts: np.ndarray, names: Sequence[str]) -> np.ndarray:
    largest = np.abs(resid).max(axis=0)
    for name, spread, size in zip(names, largest, np.abs(values).max(axis=0), strict=True):
        if spread <= _ROUNDING * size:
            raise ValueError(
                f"response {name!r} has no variation left to model: a constant or a linear function of exog "
                "fits every value and interval exactly."
            )
    return largest * np.sqrt((counts * (resid / largest) ** 2).sum(axis=0) / counts.sum())
