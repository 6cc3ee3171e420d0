"""Theorem 2: the ESN in a box is a normal in a box of one more dimension, to which the formulas apply."""

import numpy as np

from ..gaussian.box import LOWER, TILT, Box
from ..gaussian.formulas import Ledger, NormalFace, moments_by_theorem_3
from ..gaussian.integrate import Summary
from ..gaussian.jit import Array
from ..gaussian.reduction import reduce
from .frames import selection_box
from .recurrence import standard_limits
from .truncation import Point, Truncation


def _problem(truncation: Truncation, origin: Point) -> tuple[Array, Box]:
    """The mean and the untilted box of the standardised coordinates and T."""
    selection, (loc, limits) = truncation.selection, standard_limits(truncation, origin)
    plain = selection._replace(floor=selection.floor + selection.depth, depth=np.zeros(truncation.n))
    return np.pad(loc, ((0, 0), (0, 1))), selection_box(
        plain, 0 * loc, np.ones(loc.shape), *limits.swapaxes(0, 1)[:TILT]
    )


def normal_face(truncation: Truncation, origin: Point) -> NormalFace:
    """The whole problem for the normal recurrence, in standard deviations from ``origin``."""
    mean, box = _problem(truncation, origin)
    return NormalFace(Ledger(truncation.tol), mean, *box, np.zeros(truncation.n))


def normal_summary(truncation: Truncation, ledger: Ledger) -> Summary:
    """Theorem 3 on the coordinates that have limits; the mean is in standard deviations from mu."""
    _, box = _problem(truncation, Point(truncation.law.loc, np.zeros((1, 1))))
    kept, regression = reduce(box, np.flatnonzero(np.append(truncation.bounded, True)), innovations=False)
    face = NormalFace(ledger, np.zeros(kept.limits[:, LOWER].shape), *kept, np.zeros(truncation.n))
    mean, cov, error = moments_by_theorem_3(face)
    reach = (np.abs(regression.slope) @ np.sqrt(np.diagonal(cov, 0, 1, 2))[:, :, None])[:, :-1, 0]
    mean, cov = regression.apply(mean, cov)
    growth = (reach**2 / np.diagonal(cov, 0, 1, 2)[:, :-1]).max(
        axis=1
    )  # of the error, through the regression
    return Summary(mean[:, :-1], cov[:, :-1, :-1], error * np.maximum(growth, 1.0))
