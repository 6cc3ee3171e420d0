"""Theorem 2: the ESN in a box is a normal in a box of one more dimension, to which the formulas apply."""

import numpy as np

from ..gaussian.box import LOWER, TILT, Box
from ..gaussian.formulas import FaceIntegrator, NormalFace, moments_by_theorem_3
from ..gaussian.integrate import BoxMoments
from ..gaussian.reduction import reduce
from .frames import selection_box
from .recurrence import standard_limits
from .truncation import Truncation


def _plain_box(truncation: Truncation) -> Box:
    """The untilted box of T and of the coordinates, in standard deviations from mu."""
    selection, zeros = truncation.selection, np.zeros((truncation.n, truncation.p))
    plain = selection._replace(floor=selection.floor + selection.depth, depth=zeros[:, 0])
    return selection_box(plain, zeros, zeros + 1, *standard_limits(truncation).swapaxes(0, 1)[:TILT])


def _face(box: Box, integrator: FaceIntegrator) -> NormalFace:
    return NormalFace(integrator, np.zeros(box.limits[:, LOWER].shape), *box, np.zeros(len(box.limits)))


def normal_face(truncation: Truncation) -> NormalFace:
    """The whole problem, for the normal recurrence."""
    return _face(_plain_box(truncation), FaceIntegrator(truncation.tol))


def normal_summary(truncation: Truncation, integrator: FaceIntegrator) -> BoxMoments:
    """Theorem 3 on the coordinates that have limits; the mean is in standard deviations from mu."""
    index = np.flatnonzero(np.append(truncation.bounded, True))
    kept, regression = reduce(_plain_box(truncation), index, innovations=False)
    face = _face(kept, integrator)
    mean, cov, error = moments_by_theorem_3(face)
    reach = (np.abs(regression.slope) @ np.sqrt(np.diagonal(cov, 0, 1, 2))[:, :, None])[:, :-1, 0]
    mean, cov = regression.apply(mean, cov)
    growth = (reach**2 / np.diagonal(cov, 0, 1, 2)[:, :-1]).max(axis=1)  # of the error, through the regression
    return BoxMoments(mean[:, :-1], cov[:, :-1, :-1], error * np.maximum(growth, 1.0))
