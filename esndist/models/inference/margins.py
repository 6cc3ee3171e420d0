"""Marginal effects of the covariates."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ..data.arrays import numbers
from ..data.choices import one_of
from ..data.dataset import Data
from ..data.new_rows import NewRows, covariates
from ..data.tables import as_pandas
from ..likelihood.law import Law
from ..likelihood.layout import Layout
from .delta import law_jacobian, split_invalid, standard_errors, wald_interval
from .quantities import location_slope, predicted
from .stored import Stored
from .text import TextSafeSummary

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_STEP = 1e-4  # in the log of a scale


def _median(column: np.ndarray, counts: np.ndarray) -> float:
    order = np.argsort(column)
    below = counts[order].cumsum()
    return float(np.mean([column[order][np.searchsorted(below, below[-1] / 2, side)] for side in ("left", "right")]))


_CENTRES: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {
    "mean": lambda column, counts: float(np.average(column, weights=counts)),
    "median": _median,
    "zero": lambda column, counts: 0.0,
}


def _twins(data: Data) -> np.ndarray:
    """For each column of `exog`, a mask of the columns of `exog_scale` that are the same covariate."""
    z = np.empty((len(data.exog), 0)) if data.exog_scale is None else data.exog_scale
    return np.array([(z == column[:, None]).all(axis=0) for column in data.exog.T])


def _with_exog(rows: NewRows, exog: np.ndarray, twins: np.ndarray) -> NewRows:
    """A covariate that the scale has too changes there as well."""
    return rows._replace(exog=exog, exog_scale=np.where(twins.any(axis=0), exog @ twins, rows.exog_scale))


def _rows_at(data: Data, rows: NewRows, at: str, atexog: Any, varying: np.ndarray) -> NewRows:
    """The rows to average the effects over, each with its limits and row terms."""
    fixed, twins = atexog if isinstance(atexog, Mapping) else {}, _twins(data)
    if atexog is not None and not isinstance(atexog, Mapping):
        if at == "zero":
            raise ValueError("at='zero' would replace all of atexog. Pass one of them.")
        given = covariates(as_pandas(atexog), data.xnames, "atexog")[0]
        others = [rows.exog_scale[:, ~twins.any(axis=0)], rows.var_weights, rows.offset, rows.level]
        if len(given) in (1, len(data.exog)):
            rows = rows._replace(exog=np.broadcast_to(given, data.exog.shape))
        elif all((part == part[0]).all() for part in (rows.left, rows.right, *others)):
            rows = rows.take(np.zeros(len(given), dtype=int))._replace(exog=given, counts=np.ones(len(given)))
        else:
            what = "limits" if all((part == part[0]).all() for part in others) else "offsets or scales"
            raise ValueError(f"the {what} differ between the rows, so atexog must have one row or {len(data.exog)}.")
    exog = rows.exog.copy()
    if at != "overall":
        exog[:, varying] = [_CENTRES[at](exog[:, j], rows.counts) for j in varying]
        centres = [_CENTRES[at](column, rows.counts) for column in rows.exog_scale.T]
        rows = rows._replace(exog_scale=np.broadcast_to(centres, rows.exog_scale.shape))
    for key, value in fixed.items():
        if key not in data.xnames and not (
            isinstance(key, Integral) and -len(data.xnames) <= int(key) < len(data.xnames)
        ):
            raise ValueError(f"the keys of atexog must be among {data.xnames} or their positions, not {key!r}.")
        if (values := numbers(value, "atexog")).shape not in ((), (len(exog),)):
            raise ValueError(f"atexog[{key!r}] must be a number, or one for each row.")
        exog[:, data.xnames.index(key) if isinstance(key, str) else key] = values
    if not np.isfinite(exog).all():
        raise ValueError("atexog must be finite.")
    return _with_exog(rows, exog, twins)


class MarginalEffects(Stored):
    """Marginal effects with delta-method standard errors, as ``get_margeff`` returns them.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : ndarray
        One for each covariate but the constant; with several responses, a column for each.
    margeff_cov : ndarray
        The covariance of the effects, response by response.

    Examples
    --------
    >>> from esndist import CensoredESN
    >>> data = {"y": [0, 0, 0.4, 0, 1.1, 1.6, 0.9, 3.1], "x": range(8)}
    >>> effects = CensoredESN.from_formula("y ~ x", data, left=0, lam=0).fit().get_margeff()
    >>> effects.summary_frame().iloc[:, :2].round(2)
       dy/dx  Std. Err.
    x   0.34       0.06
    """

    _FORMAT = 2
    _KEPT = ("margeff", "margeff_se", "margeff_cov", "tvalues", "pvalues", "_names", "_label", "_title", "_df")
    _df: int | None = None  # of Student's t; format 1 had none

    def __init__(
        self,
        data: Data,
        fitted: NewRows,
        layout: Layout,
        params: np.ndarray,
        cov: np.ndarray,
        at: str,
        method: str,
        dummy: bool,
        which: str,
        atexog: Any,
        count: bool,
        df: int | None,
    ) -> None:
        one_of(at, "at", ("overall", *_CENTRES))
        one_of(method, "method", tuple(_LABELS))
        if (dummy or count) and method.endswith("ex"):
            raise ValueError(
                f"{'dummy' if dummy else 'count'}=True has no meaning with method={method!r}; use 'dydx' or 'eydx'."
            )
        varying = np.flatnonzero(np.ptp(data.exog, axis=0) > 0)
        if not varying.size:
            raise ValueError("the model has no covariates, so it has no marginal effects.")
        two_valued = [j for j in varying.tolist() if np.isin(data.exog[:, j], (0, 1)).all()]
        whole = [j for j in varying.tolist() if ((data.exog[:, j] >= 0) & (data.exog[:, j] % 1 == 0)).all()]
        binary, counts = two_valued * bool(dummy), [j for j in whole if count and j not in two_valued]
        rows, twins = _rows_at(data, fitted, at, atexog, varying), _twins(data)
        shares = rows.counts / rows.counts.sum()

        def level(law: Law, j: int, value: Any) -> np.ndarray:
            exog = rows.exog.copy()
            exog[:, j] = value
            values = predicted(law, _with_exog(rows, exog, twins), which)
            return np.log(values) if method.startswith("ey") else values

        def effects(law: Law) -> np.ndarray:
            weights = shares[:, None] * (rows.exog if method.endswith("ex") else np.ones_like(rows.exog))
            unit = predicted(law, rows, which) if method.startswith("ey") else 1.0
            table = law.coef * (weights.T @ (location_slope(law, rows, which) / unit))
            if twins.any():
                wider, narrower = (
                    predicted(law._replace(root=law.root * np.exp(h)), rows, which) for h in (_STEP, -_STEP)
                )
                table += (twins @ law.gamma)[:, None] * (weights.T @ ((wider - narrower) / (2 * _STEP * unit)))
            for j in binary:
                table[j] = shares @ (level(law, j, 1.0) - level(law, j, 0.0))
            for j in counts:
                table[j] = shares @ (level(law, j, rows.exog[:, j] + 1) - level(law, j, rows.exog[:, j] - 1)) / 2
            return table[varying].T.ravel()

        if method.startswith("ey") and not (predicted(layout.law(params), rows, which) > 0).all():
            raise ValueError(f"method={method!r} takes logarithms, but not every prediction is positive.")
        gradient = law_jacobian(effects, layout, params, data)
        valid, affected = split_invalid(cov, gradient)
        self.margeff_cov = np.where(affected | affected[:, None], np.nan, gradient @ valid @ gradient.T)
        shape = (len(varying),) if layout.p == 1 else (len(varying), layout.p)
        self.margeff = effects(layout.law(params)).reshape(shape, order="F")
        self.margeff_se = standard_errors(self.margeff_cov.diagonal()).reshape(shape, order="F")
        with np.errstate(invalid="ignore"):  # an effect that is identically zero has no test
            self.tvalues = self.margeff / self.margeff_se
        self._df = df
        self.pvalues = 2 * (ndtr(-np.abs(self.tvalues)) if df is None else stdtr(df, -np.abs(self.tvalues)))
        self._names = [
            layout.names(data.ynames, data.xnames)[r * layout.k + j] for r in range(layout.p) for j in varying
        ]
        self._label, self._title = _LABELS[method], f"Marginal effects on {which!r}, at {at}"
        self._title += " and atexog" * (atexog is not None)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Wald intervals of level ``1 - alpha``, with the two ends on the last axis."""
        return wald_interval(self.margeff, self.margeff_se, alpha, self._df)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their standard errors, tests and intervals."""
        interval, statistic = self.conf_int(alpha), "z" if self._df is None else "t"
        columns = {
            self._label: self.margeff,
            "Std. Err.": self.margeff_se,
            statistic: self.tvalues,
            f"Pr(>|{statistic}|)": self.pvalues,
            "Conf. Int. Low": interval[..., 0],
            "Conf. Int. Hi.": interval[..., 1],
        }
        return pd.DataFrame({name: values.ravel(order="F") for name, values in columns.items()}, self._names)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same table, to print."""
        frame = self.summary_frame(alpha)
        headers = [
            self._label,
            "std err",
            frame.columns[2],
            f"P>|{frame.columns[2]}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        formats = ("#10.4g", "#10.4g", "9.3f", "9.3f", "#10.4g", "#10.4g")
        cells = [list(map(format, row, formats)) for row in frame.to_numpy()]
        summary = TextSafeSummary()
        summary.tables.append(SimpleTable(cells, headers, self._names, title=self._title))
        return summary
