"""A normal box probability at fixed quasi-Monte Carlo nodes (Genz 1992), and the exact derivatives of that estimate.

The box is ``lower < factor @ z < upper``, z standard normal. Each z[k] in turn is drawn between its limits given the
earlier ones, from a normal with a fixed mean, its *tilt*; the last is exact. The estimate is smooth in the box.

The moments of z are the derivatives of the log probability: ``E[z]`` in a shift of z, and ``E[z z'] - I`` in a change
of the factor to ``factor @ (I + A)``. Here they are the derivatives of the *estimate*, by reverse-mode
differentiation. So their score is the exact gradient of the likelihood that a fit maximises, however few the nodes.

A loop over nodes uses one row of the workspace, at constant offsets, so that it vectorises. It holds at most one
special function, so that the processor can overlap its iterations. It covers `chunks` times `_LANES` nodes.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array, Ints, aligned
from ..runtime.intrinsics import select
from ..runtime.kernels import In1, In2, In3, Index1, Out1, Out2, Out3, helper, kernel, summing
from .elementary import exp, log
from .special import LOG_SQRT_2PI, SQRT_2PI, excess_moments, quantile_from_neg2log

_BLOCK = 128  # nodes at a time
_LANES = 32  # nodes in a chunk; a block is padded to whole chunks, so that no loop has a remainder

# A variable's row of the workspace. With l and h its limits less its tilt, and P = Phi(h) - Phi(l) (normal cdf):
(
    _Z,  # its mean given the earlier variables, or *centre*; then its draw
    _UNIFORM,  # its coordinate of the lattice node
    _FAR_PDF,  # the density at the limit that is further from the peak
    _FAR_TAIL,  # the tail probability beyond the far limit
    _NEAR_PDF,  # the density at the limit that is nearer to the peak
    _NEAR_MILLS,  # Mills' ratio at the near limit
    _SCALING,  # max(near, 0)^2 / 2
    _LOG_WEIGHT,  # P, then its log with the tilt's term
    _SIGN,  # the sign of the draw less its tilt
    _NEG2LOG,  # the smaller tail at the draw, then minus twice its log
    _MEAN,  # (phi(l) - phi(h)) / P, then the weight's derivative in a shift of z
    _SQUARE,  # (l phi(l) - h phi(h)) / P, then the weight's derivative in a stretch of z
    _BY_SHIFT,  # dz/dl + dz/dh
    _BY_SCALE,  # l dz/dl + h dz/dh
    _BY_CENTRE,  # the weight's derivative in the centre
    _BY_DRAW,  # the weight's derivative in the draw, through the later variables
    _WORK,  # the length of the row
) = range(0, 17 * _BLOCK, _BLOCK)
_WEIGHT, _JACOBIAN, _ONE = range(0, 3 * _BLOCK, _BLOCK)  # one more row: weights (at first their logs), Jacobians, ones
_LARGEST = 1e100  # stands for an infinite limit
_MOST_NEG2LOG = 1350.0  # the largest -2 log(tail) that the fitted quantile function covers: a tail of 1e-293


@summing
def _dot(left: Array, right: Array, chunks: int) -> float:
    total = 0.0
    for i in range(_LANES * chunks):
        total += left[i] * right[i]
    return total


@helper
def _add_multiple(total: Array, multiple: float, term: Array, chunks: int) -> None:
    for i in range(_LANES * chunks):
        total[i] += multiple * term[i]


@helper
def _begin(own: Array, totals: Array, start: int, step: float, offset: float, smooth: bool, chunks: int) -> None:
    """Clear a variable's row, and give it its lattice coordinate, mapped to make the integrand periodic."""
    for i in range(_LANES * chunks):
        x = np.int32(start + i) * step + offset
        x -= np.floor(x)  # then the tent map |2x - 1| or, if `smooth`, a quintic that also flattens the ends
        uniform = select(smooth, x * x * x * (10.0 + x * (6.0 * x - 15.0)), abs(2.0 * x - 1.0))
        own[_UNIFORM + i] = uniform * (1.0 - 2.0**-45) + 2.0**-46  # off 0 and 1
        own[_Z + i], own[_BY_DRAW + i], own[_FAR_PDF + i], own[_FAR_TAIL + i] = 0.0, 0.0, 0.0, 0.0
        totals[_JACOBIAN + i] *= select(smooth, 30.0 * (x * (1.0 - x)) ** 2, 1.0)  # this Jacobian joins the weights


@helper
def _step(own: Array, lower: float, upper: float, tilt: float, draws: bool, chunks: int) -> None:
    """Fill one variable's row, from its centres and uniforms. All are in conditional standard deviations.

    An interval is reflected so that `near` is its end nearer the peak and ``far > 0``. Densities and probabilities are
    scaled by ``sqrt(2 pi) exp(max(near, 0)^2 / 2)``, so that none underflows.
    """
    low, high = max(lower - tilt, -_LARGEST), min(upper - tilt, _LARGEST)
    for i in range(_LANES * (chunks if high - low < 0.5 * _LARGEST else 0)):
        half, middle = 0.5 * (high - low), abs(0.5 * (low + high) - own[_Z + i])
        pdf = exp(select(middle > half, -2.0 * middle * half, -0.5 * (middle + half) ** 2))
        own[_FAR_PDF + i], own[_FAR_TAIL + i] = pdf, pdf * excess_moments(middle + half)[0]
    for i in range(_LANES * chunks):
        own[_NEAR_MILLS + i] = excess_moments(abs(max(low - own[_Z + i], own[_Z + i] - high)))[0]
    for i in range(_LANES * chunks):
        own[_NEAR_PDF + i] = exp(-0.5 * min(max(low - own[_Z + i], own[_Z + i] - high), 0.0) ** 2)
    for i in range(_LANES * chunks):
        left, right = low - own[_Z + i], high - own[_Z + i]
        flipped = left + right < 0.0
        near, far, sign = select(flipped, -right, left), select(flipped, -left, right), select(flipped, -1.0, 1.0)
        beyond = near > 0.0  # the peak lies outside the interval
        pdf, scaling = own[_NEAR_PDF + i], select(beyond, 0.5 * near * near, 0.0)
        tail, far_pdf, far_tail = pdf * own[_NEAR_MILLS + i], own[_FAR_PDF + i], own[_FAR_TAIL + i]
        mass = select(beyond, tail, SQRT_2PI - tail) - far_tail
        inverse = 1.0 / mass
        own[_LOG_WEIGHT + i] = mass
        own[_MEAN + i] = sign * (pdf - far_pdf) * inverse
        own[_SQUARE + i] = (near * pdf - far * far_pdf) * inverse
        # The draw has a share `inner` of the mass between it and `near`, and `outer` beyond it.
        uniform = own[_UNIFORM + i]
        inner, outer = select(flipped, 1.0 - uniform, uniform), select(flipped, uniform, 1.0 - uniform)
        above, below = far_tail + outer * mass, select(beyond, _LARGEST, tail + inner * mass)
        own[_NEG2LOG + i], own[_SCALING + i] = select(above < below, above, below), scaling
        own[_SIGN + i] = select(above < below, sign, -sign)
        own[_BY_SHIFT + i] = outer * pdf + inner * far_pdf  # both still to be divided by the draw's density
        own[_BY_SCALE + i] = sign * (outer * near * pdf + inner * far * far_pdf)
    for i in range(_LANES * chunks):
        own[_LOG_WEIGHT + i] = log(own[_LOG_WEIGHT + i]) - own[_SCALING + i] - LOG_SQRT_2PI
    if not draws:  # the last variable is integrated, not drawn
        return
    far_out = 0
    for i in range(_LANES * chunks):
        own[_NEG2LOG + i] = 2.0 * (own[_SCALING + i] + LOG_SQRT_2PI - log(own[_NEG2LOG + i]))
    for i in range(_LANES * chunks):
        neg2log = own[_NEG2LOG + i]
        own[_Z + i] = select(neg2log > _MOST_NEG2LOG, np.sqrt(neg2log), quantile_from_neg2log(neg2log))
        far_out += neg2log > _MOST_NEG2LOG
    for _ in range(5 if far_out else 0):  # x^2 = neg2log - log(2 pi) + 2 log(Mills' ratio) contracts by 1 / x^2
        for i in range(_LANES * chunks):
            x, neg2log = own[_Z + i], own[_NEG2LOG + i]
            mills = (1.0 - (1.0 - (3.0 - 15.0 / (x * x)) / (x * x)) / (x * x)) / x
            own[_Z + i] = select(neg2log > _MOST_NEG2LOG, np.sqrt(neg2log - 2.0 * LOG_SQRT_2PI + 2.0 * log(mills)), x)
    for i in range(_LANES * chunks):
        x = own[_SIGN + i] * own[_Z + i]
        inverse_pdf = exp(0.5 * x * x - own[_SCALING + i])
        own[_BY_SHIFT + i] *= inverse_pdf
        own[_BY_SCALE + i] *= inverse_pdf
        own[_Z + i] = x + tilt
        own[_LOG_WEIGHT + i] -= tilt * (x + 0.5 * tilt)  # phi(x + tilt) / phi(x)


@helper
def _step_back(own: Array, weights: Array, tilt: float, draws: bool, share: float, chunks: int) -> None:
    """Turn a variable's row into derivatives of the weights. `share` is its deviation over that with added noise."""
    for i in range(_LANES * chunks):
        by_draw = select(draws, own[_BY_DRAW + i] - tilt * weights[i], 0.0)  # through its own weight too
        by_centre = weights[i] * own[_MEAN + i] - by_draw * own[_BY_SHIFT + i]
        by_unit = weights[i] * own[_SQUARE + i] - by_draw * own[_BY_SCALE + i] + tilt * by_centre
        own[_BY_CENTRE + i] = by_centre
        own[_MEAN + i] = share * by_centre + own[_BY_DRAW + i]
        own[_SQUARE + i] = share * share * by_unit + own[_BY_DRAW + i] * own[_Z + i]


@helper
def _weigh(totals: Array, top: float, chunks: int) -> float:
    """Turn log weights into weights, in units of exp(the largest so far), which is returned."""
    for i in range(_LANES * chunks):
        top = select(totals[_WEIGHT + i] > top, totals[_WEIGHT + i], top)
    for i in range(_LANES * chunks):
        totals[_WEIGHT + i] = totals[_JACOBIAN + i] * exp(totals[_WEIGHT + i] - top)
    return top


@kernel
def _integrate_rows(
    factors: In3, limits: In3, dims: Index1, tilts: In2, noise_sds: In1, sizes: Index1, smooth: Index1, steps: In2,
    offsets: In2, derivatives: bool, log_masses: Out1, means: Out2, squares: Out3, units: Out1, work: Out2,
) -> None:  # fmt: skip
    """Integrate each box, a block of nodes at a time: draw, weigh, differentiate. Sums are in units of exp(top)."""
    for row in range(len(dims)):
        factor, d, size, mean, square = factors[row], dims[row], sizes[row], means[row], squares[row]
        totals, last = work[d], d - 1
        for k in range(d):
            units[k] = 1.0 / np.sqrt(factor[k, k] ** 2 + (k == last) * noise_sds[row] ** 2)
        top, mass, volume = -np.inf, 0.0, 0.0  # the largest log weight, and the sums of weights and of Jacobians
        for start in range(0, size if d else 0, _BLOCK):
            chunks = (min(_BLOCK, size - start) + _LANES - 1) // _LANES
            for i in range(_LANES * chunks):
                totals[_WEIGHT + i], totals[_JACOBIAN + i], totals[_ONE + i] = 0.0, start + i < size, 1.0
            for k in range(d):
                own, unit = work[k], units[k]
                _begin(own, totals, start, steps[row, k], offsets[row, k], k < last and smooth[row] > 0, chunks)
                for j in range(k):
                    _add_multiple(own, factor[k, j] * unit, work[j], chunks)
                _step(own, limits[row, 0, k] * unit, limits[row, 1, k] * unit, tilts[row, k], k < last, chunks)
                _add_multiple(totals, 1.0, own[_LOG_WEIGHT:], chunks)
            before, top = top, _weigh(totals, top, chunks)
            rescale, ones = np.exp(before - top), totals[_ONE:]
            mass, volume = rescale * mass + _dot(totals, ones, chunks), volume + _dot(totals[_JACOBIAN:], ones, chunks)
            for k in range(last, -1, -1):
                own, unit = work[k], units[k]
                if not derivatives:
                    value = _dot(totals, own, chunks) if k < last else _dot(totals, own[_MEAN:], chunks)
                    mean[k] = rescale * mean[k] + factor[k, k] * unit * value
                    continue
                _step_back(own, totals, tilts[row, k], k < last, factor[k, k] * unit, chunks)
                for j in range(k):
                    _add_multiple(work[j, _BY_DRAW:], factor[k, j] * unit, own[_BY_CENTRE:], chunks)
                    square[k, j] = rescale * square[k, j] + _dot(own[_MEAN:], work[j], chunks)
                square[k, k] = rescale * square[k, k] + _dot(own[_SQUARE:], ones, chunks)
                mean[k] = rescale * mean[k] + _dot(own[_MEAN:], ones, chunks)
        log_masses[row] = top + np.log(mass / volume) if d else 0.0
        for k in range(d):
            mean[k] /= mass
            for j in range(k + 1):
                square[k, j] /= mass


class LatticeRule(NamedTuple):
    """For each box, the lattice rule and its tilts, which are held fixed while the box changes."""

    dims: Ints  # a box has only its first `dims` coordinates
    tilts: Array  # (n, d); the last is zero
    noise_sds: Array  # the deviation of noise added to the last coordinate, where its limit is too sharp a step
    sizes: Ints
    smooth: Ints  # 1 for the quintic periodisation, 0 for the tent
    steps: Array  # (n, d): the nodes are ``i * steps + offsets`` modulo one
    offsets: Array


def integrate_boxes(factors: Array, limits: Array, rule: LatticeRule, derivatives: bool) -> tuple[Array, Array, Array]:
    """Log probabilities, ``E[z]`` and the lower triangle of ``E[z z'] - I``, for limits of shape (n, 2, d).

    Without `derivatives` there is only the mean, as a weighted average over the nodes, which lies in the box.
    """
    n, d = rule.tilts.shape
    log_masses, means, squares = np.empty(n), np.zeros((n, d)), np.zeros((n, d, d))
    workspace = np.empty(d), aligned(d + 1, _WORK)
    _integrate_rows(factors, limits, *rule, derivatives, log_masses, means, squares, *workspace)
    return log_masses, means, squares
