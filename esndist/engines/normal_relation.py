"""The method ``"normal"``: an ESN in a box is a normal vector in a box of one more dimension (Theorem 2)."""

import numpy as np

from ..gaussian.box import LOWER, TILT, Box
from ..gaussian.formulas import FaceIntegrator, NormalFace, moments_by_theorem_3
from ..gaussian.integrate import BoxMoments
from ..gaussian.reduction import reduce
from .frames import selection_box
from .recurrence import standard_limits
from .truncation import Truncation


def _untilted_box(truncation: Truncation) -> Box:
    """The untilted box of T and of the coordinates, in standard deviations from mu."""
    selection, zeros = truncation.selection, np.zeros((truncation.n, truncation.p))
    untilted = selection._replace(lower=selection.lower + selection.mode, mode=zeros[:, 0])
    return selection_box(untilted, zeros, zeros + 1, *standard_limits(truncation).swapaxes(0, 1)[:TILT])


def _face(box: Box, integrator: FaceIntegrator) -> NormalFace:
    return NormalFace(integrator, np.zeros(box.limits[:, LOWER].shape), *box, np.zeros(len(box.limits)))


def normal_face(truncation: Truncation) -> NormalFace:
    """The normal box with no coordinate held at a limit, from which the normal recurrence starts."""
    return _face(_untilted_box(truncation), FaceIntegrator(truncation.tol))


def normal_summary(truncation: Truncation, integrator: FaceIntegrator) -> BoxMoments:
    """The mean and covariance in standard deviations from mu: Theorem 3, and a regression for free coordinates."""
    index = np.flatnonzero(np.append(truncation.bounded, True))
    kept, regression = reduce(_untilted_box(truncation), index, innovations=False)
    face = _face(kept, integrator)
    mean, cov, error = moments_by_theorem_3(face)
    explained_sd = (np.abs(regression.slope) @ np.sqrt(np.diagonal(cov, 0, 1, 2))[:, :, None])[:, :-1, 0]
    mean, cov = regression.apply(mean, cov)
    growth = (explained_sd**2 / np.diagonal(cov, 0, 1, 2)[:, :-1]).max(axis=1)  # the regression magnifies errors
    return BoxMoments(mean[:, :-1], cov[:, :-1, :-1], error * np.maximum(growth, 1.0))
