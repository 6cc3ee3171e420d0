"""The moment generating function of each coordinate in a box, which gives the mean of an exponentiated response.

The ESN density times ``exp(t x_j)`` is a multiple of another ESN density, with ``t Sigma[j]`` added to mu and
``t (Sigma^(1/2) lam)[j]`` added to tau. So the function is the mass of a box. The distributions here have mu = 0.
For a scale mixture, whose covariance is divided by W, that mass is integrated over ``u = log W``.
"""

import math

import numpy as np
from scipy.special import log_ndtr

from ...mixing.over_boxes import integrate_scales
from ...mixing.trapezoid import log_stretch
from ...runtime.arrays import Array, Ints
from ...runtime.threads import slices
from ..estimates import Estimate
from ..truncation import Truncation
from .engine import ScaleMixture

STEEPEST = 3e5  # the largest tilt over sqrt(W); beyond it digits cancel
_LEAST_TOL = 1e-6  # the tightest tolerance of a scale mixture's result, which is a logarithm
_NODES_A_PIECE = 100_000  # nodes in u times coordinates that are held at once, at some 100 nodes a row


def _tilted(normal: Truncation, j: Ints, t: Array) -> tuple[Truncation, Array]:
    """Each distribution tilted by its own ``exp(t x_j)``, and the log of the normal moment generating function."""
    params = normal.params
    chol = params.chol[0]
    k = t * params.scale[np.arange(len(j)) % len(params.scale), j]  # the tilt of the standardised coordinate
    loc = params.scale * (k[:, None] * (chol[j] @ chol.T))
    tilted = params._replace(loc=loc, tau=params.tau + k * (chol[j] @ params.lam_chol[0]))
    return Truncation(tilted, normal.a, normal.b, normal.tol, normal.sigma_lam), k * k / 2


def _mixture_log_mgf(engine: ScaleMixture, j: int, t: Array) -> Estimate:
    """``log E[exp(t X_j); the box]``, where each t is positive and X_j has an upper limit."""
    nu, region = engine.mixing.nu, engine.region
    # The tilt confines X_j to within 1 / t of its upper limit, as a second limit would.
    lengths, spans = np.zeros(engine.b.shape), region.log_spans.copy()
    lengths[:, j] = np.abs(engine.b[:, j]) + 1 / t
    spans[:, j] = np.minimum(spans[:, j], engine.log_beyond(lengths)[:, j])
    region = region._replace(log_spans=spans, log_extent=np.maximum(region.log_extent, spans[:, j]))
    least = 2 * np.log(t * engine.params.scale[0, j] / STEEPEST)  # the u at which the tilt reaches STEEPEST

    def evaluate(rows: Ints, u: Array) -> tuple[Array, ...]:
        """Below the least log W, the integral given W is continued as the power of W that it tends to."""
        kept = np.maximum(u, least[rows, None])
        normal = engine.given(kept, engine.tol, rows).normal
        tilted, log_normal = _tilted(normal, np.full(u.size, j), t[rows].repeat(u.shape[1]))
        logs, errors = (part.reshape(u.shape) for part in tilted.joint_log_mass())
        logs = logs + log_normal.reshape(u.shape) + (region.decay[rows, None] - nu) * (u - kept) / 2
        errors = errors + (u < kept) * np.exp(np.minimum(kept / 2 + region.log_extent[rows, None], 0.0))
        return logs, np.zeros((*u.shape, 1)), errors

    # The tilt can raise a second mode, at a W small enough to reach the upper limit. The rule goes down to there,
    # unless the density of W has by then fallen by more than the tilt can give back.
    fall = 2 * (3 - math.log(engine.tol) + t * np.maximum(engine.b[:, j], 0.0)) / nu
    to_limit = log_stretch(np.maximum(engine.b[:, j], 0.0) / engine.params.scale[0, j], nu)
    lowest = region.likeliest(1) - np.minimum(fall + np.sqrt(2 * fall), to_limit)
    nodes = integrate_scales(region, evaluate, np.zeros((1, 1, engine.p)), engine.tol, lowest)
    value, error = nodes.log_integral(region.decay, nodes.results[1])  # results[1] is each node's error
    return Estimate(value - engine.mixing.log_cdf(engine.tau_tilde), error)


@np.errstate(all="ignore")
def log_mgf(engine: Truncation | ScaleMixture, t: Array, given_box: bool) -> tuple[Estimate, float]:
    """``log E[exp(t X); the box]`` for each coordinate X with its own t, and the tolerance that it should meet.

    With `given_box` it is the conditional expectation. A scale mixture's is infinite where X has no upper limit.
    """
    if isinstance(engine, Truncation):  # one batch has the tilt of each coordinate, and then if needed a tilt of 0
        (n, p), tilts = t.shape, np.append(t.T, np.zeros(len(t) * given_box))
        coordinate, row = np.divmod(np.arange(len(tilts)), n)
        tilted, log_normal = _tilted(engine.take(row), coordinate % p, tilts)
        value, error = tilted.log_mass()
        value = (value + log_normal + log_ndtr(tilted.params.tau / engine.params.selection_sd())).reshape(-1, n)
        log_total = value[p] if given_box else log_ndtr(engine.params.tau / engine.params.selection_sd())
        return Estimate((value[:p] - log_total).T, error), engine.tol
    result = Estimate(np.full(t.shape, np.inf), np.zeros(t.shape))
    tol = engine.tol if given_box else 1e-11
    engine = ScaleMixture(Truncation(engine.params, engine.a, engine.b, tol), engine.mixing)
    for j in range(engine.p):
        index = np.flatnonzero((engine.b[:, j] < np.inf) & (t[:, j] > 0))
        for rows in (index[some] for some in slices(len(index), _NODES_A_PIECE // (100 * engine.p))):
            result.value[rows, j], result.error[rows, j] = _mixture_log_mgf(engine.take(rows), j, t[rows, j])
    mass, error = engine.log_total if given_box else np.zeros((2, 1))
    return Estimate(result.value - mass[:, None], result.error + error[:, None]), max(10 * engine.tol, _LEAST_TOL)
