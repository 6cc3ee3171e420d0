"""The settings that the quasi-Monte Carlo integrals of every model share."""

import numpy as np

from ...gaussian.rows import SIZES, RowProposal
from ...gaussian.sequential import LatticeRule
from ...runtime.arrays import Array, Ints

THIN = 1e-6  # a standardised width below which an interval is an exact value to 1e-13, and its probability loses digits
SHIFTS = 8  # random shifts of a lattice; the scatter of their estimates gives the standard error
SAFETY = 3.5  # standard errors in an error bound; Student's t on 7 degrees of freedom exceeds it once in 100
ERROR = 0.01  # the error aimed at in a reported log-likelihood, before it is multiplied by `error_scale`


def fitting_rule(planned: RowProposal, size_index: Ints, offsets: Array, for_curvature: bool) -> LatticeRule:
    """Each row's lattice rule during a fit, with its integrand smoothed enough for a score or for a Hessian.

    Row i has N = ``SIZES[size_index[i]]`` nodes, shifted by ``offsets[i]``. A smoothing b (see `RowProposal.rule`) has
    a bias of order b^2, and leaves noise of order (b N)^-1/2 in a score and (b^3 N)^-1/2 in a Hessian.
    """
    size_index = np.minimum(size_index + for_curvature * planned.is_sharp, len(SIZES) - 1)  # more nodes near a step
    smoothing = 0.5 * SIZES[size_index] ** -0.2 if for_curvature else SIZES[size_index] ** -0.5
    return planned.rule(size_index, offsets, smoothing)
