"""The method of moments for the scipy generators: as many moments as there are free parameters.

As in scipy, the support need not hold all the data. `p` holds parameters by name, an entry for each candidate, and
`theta` or a row of `coordinates` is one candidate as the optimiser sees it (fit_coordinates.py).
"""

import numpy as np
from scipy.optimize import least_squares

from ..engines.choice import mean_and_cov, scaled_table
from ..runtime.arrays import Array
from .fit_coordinates import SampleCoordinates
from .fitting import grid_starts, guessed_start
from .frozen import quietly

_MATCH = 1e-7  # the error of a match: in standard deviations, or relative for a higher standardised moment
_STEP, _FAR_OFF = 1e-6, 1e6  # the step of a forward difference; the residual given to invalid parameters
_NAMES = "mean", "standard deviation", "skewness", "kurtosis", "fifth moment", "sixth moment"
_GRID = {"a": [1.3, 1.9], "b": [1.3, 1.9], "loc": [0.1, -1.0, 1.0, 2.0]}  # replaces axes of the grid of starts


class _Moments:
    """Mean, standard deviation and standardised central moments, of the sample and of candidate distributions."""

    def __init__(self, sample: SampleCoordinates) -> None:
        self.sample, self.count = sample, len(sample.free)
        x, _, share = sample.observations
        sd = np.sqrt(share @ (x - (mean := share @ x)) ** 2)
        self.wanted = np.array([mean, sd, *(share @ ((x - mean) / sd) ** k for k in range(3, 7))])[: self.count]
        self.units = np.append([sd or 1.0] * 2, np.maximum(np.abs(self.wanted[2:]), 1.0))[: self.count]  # divisors

    def of_parameters(self, p: dict[str, Array]) -> Array:
        out, valid = np.full((len(p["loc"]), self.count), np.nan), self.sample.valid(p)
        if len(valid):
            engine, scale = self.sample.engine(p, valid), p["scale"][valid]
            moments = mean_and_cov(engine, "auto")
            mean = moments.mean.to_data(0.0, engine.params.scale)[:, 0]
            found = [p["loc"][valid] + scale * mean, scale * np.sqrt(moments.cov[:, 0, 0])]
            if self.count > 2:
                found += list(scaled_table(engine, moments, np.array([[3], [self.count]]), True, "auto")[0].value.T)
            out[valid] = np.column_stack(found)[:, : self.count]
        return out

    def residuals(self, coordinates: Array) -> Array:
        residuals = (self.of_parameters(self.sample.parameters(coordinates)) - self.wanted) / self.units
        return np.where(np.abs(residuals) < _FAR_OFF, residuals, _FAR_OFF)

    def nearest(self, start: Array, steps: int) -> tuple[float, Array]:
        """The sum of squared residuals at a local minimum, and its coordinates."""
        jacobians = {}

        def residuals(theta: Array) -> Array:  # a batch costs no more than one, so the Jacobian comes along
            table = self.residuals(theta + _STEP * np.eye(len(theta) + 1, len(theta), -1))  # theta, then a step in each
            jacobians[theta.tobytes()] = (table[1:] - table[0]).T / _STEP
            return table[0]

        options = {"xtol": 1e-14, "ftol": 1e-5, "gtol": 1e-14, "max_nfev": steps}
        found = least_squares(residuals, start, lambda theta: jacobians[theta.tobytes()], **options)
        return 2 * found.cost, found.x


@quietly
def mismatch(sample: SampleCoordinates, found: dict[str, float]) -> list[str]:
    """The warning to give, unless these parameters have the sample's moments."""
    moments = _Moments(sample)
    (got,) = moments.of_parameters({name: np.array([value]) for name, value in sample.standardised(found).items()})
    residuals = np.abs(got - moments.wanted) / moments.units
    if residuals.max() <= 10 * _MATCH + 1e3 * np.spacing(abs(sample.centre)) / sample.unit:  # allow for rounding in loc
        return []
    k = int(np.argmax(residuals))
    unit, origin = sample.unit if k < 2 else 1, sample.centre if k == 0 else 0  # only the mean and sd have units
    nearest, wanted = origin + unit * got[k], origin + unit * moments.wanted[k]
    return [
        f"No {sample.generator.name} was found with the sample's first {moments.count} moments. The nearest has a "
        f"{_NAMES[k]} of {nearest:.6g}, and the sample of {wanted:.6g}. Fix a parameter, or use maximum likelihood."
    ]


@quietly
def match_moments(sample: SampleCoordinates, guess: dict[str, float]) -> dict[str, float]:
    """The parameters that have the sample's moments, or come nearest. A `guess` of some is the first start."""
    moments = _Moments(sample)
    starts = grid_starts(sample, lambda grid: (moments.residuals(grid) ** 2).sum(axis=1), _GRID)
    ends = []  # for each start, its sum of squares and its coordinates
    for start in guessed_start(sample, starts[0], guess) + starts:
        ends.append(moments.nearest(start, 30))
        if ends[-1][0] < _MATCH**2:
            return sample.public(ends[-1][1])
    best_two = sorted(ends, key=lambda end: end[0])[:2]  # none matches yet, so these get more steps
    return sample.public(min((moments.nearest(theta, 100) for _, theta in best_two), key=lambda end: end[0])[1])
