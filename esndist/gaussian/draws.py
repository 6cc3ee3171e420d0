"""Exact, independent draws from a normal in centred boxes (`box.Box`), by accept-reject (Botev 2017).

`proposal.py` builds the proposal. A *weight* is the ratio of the box's integrand to the proposal's density. There are n
boxes of d coordinates, ``y = factor @ z`` for standard normal z, and t[k] is y[k] over ``factor[k, k]``.
"""

import numpy as np

from ..runtime.arrays import Array, Mask
from ..runtime.kernels import In1, In3, Index1, Index2, Out2, Out3, kernel
from ..runtime.threads import slices
from .box import LOWER, TILT, UPPER, Box
from .elementary import exp
from .proposal import PROPOSAL_TILT, propose
from .steps import HIGHS, LOWS, NEG_LOG_Q, SLOPES, add_rows, draw_step

Random = np.random.Generator | np.random.RandomState
_UNIFORMS_A_ROUND = 2**17  # uniform numbers generated for one call of the kernel, roughly
_MOST_NANOSECONDS = 3e11  # five minutes; draws that would take longer are refused


@kernel
def _accept(
    factors: In3, limits: In3, orders: Index2, bounds: In1, owners: Index1, uniforms: Out3,
    out: Out3, filled: Index1, tally: Out2, work: Out2,
) -> None:  # fmt: skip
    """Turn each block of uniforms into proposals for the box ``owners[block]``, and append those accepted to `out`."""
    d, size = limits.shape[2], uniforms.shape[2]
    accept, slopes, lows, highs, neg_log_q = work[d], work[SLOPES], work[LOWS], work[HIGHS], work[NEG_LOG_Q]
    for block in range(len(owners)):
        row, y = owners[block], uniforms[block]
        factor, box = factors[row], limits[row]
        for i in range(size):
            accept[i] = -bounds[row]  # the log acceptance probability: log weight less its bound
        for k in range(d):
            t, z, scale, tilt = y[k], work[k], factor[k, k], box[TILT, k]
            lower, upper, shift = box[LOWER, k], box[UPPER, k], box[PROPOSAL_TILT, k]
            add_rows(z, factor[k], work, k - k, k)  # k - k, since a literal 0 would compile it again
            for i in range(size):
                t[i], z[i] = max(t[i], 2.0**-54), z[i] * (1.0 / scale)  # z holds the centre until t is drawn
                slopes[i], lows[i], highs[i] = shift - z[i], lower, upper
            draw_step(t, work, lower > -1e100, upper < 1e100)
            for i in range(size):
                z[i] = t[i] - z[i]
                accept[i] += neg_log_q[i] - tilt * t[i] - 0.5 * z[i] * z[i]  # log(integrand / proposal density)
                t[i] *= scale
        for i in range(size):
            accept[i] = exp(min(accept[i], 700.0))
        count, total, largest = filled[row], 0.0, tally[row, 2]
        for i in range(size):
            total, largest = total + accept[i], max(largest, accept[i])
            if y[d, i] < accept[i] and count < out.shape[1]:  # the last uniform decides
                for k in range(d):
                    out[row, count, orders[row, k]] = y[k, i]
                count += 1
        filled[row] = count  # the draws of this box so far
        tally[row, 0] += size  # the number of proposals
        tally[row, 1] += total  # the sum of their acceptance probabilities
        tally[row, 2] = largest  # the largest of those probabilities


def _fill(box: Box, out: Array, random: Random) -> float:
    """Fill `out` with accepted proposals, and return the largest acceptance probability, which should be at most 1."""
    n, count, d = out.shape
    factor, limits, order, log_bound, _ = propose(box)
    size = min(128, 4 * (count // 3 + 1))  # proposals in a block: a multiple of 4, for SIMD
    filled, tally, work = np.zeros(n, np.int64), np.zeros((n, 3)), np.empty((d + 7, size))
    while len(pending := np.flatnonzero(filled < count)):
        tried, accepted, _ = tally[pending].T
        rate = (accepted + 1) / (tried + 1)
        needed = (count - filled[pending]) / rate
        is_quick = needed * (15 * d + 0.05 * d * d) < _MOST_NANOSECONDS  # proposals times the nanoseconds of each
        feasible = (tried < 1e5) | (rate > 1e-2) | is_quick  # refuse only at a rate that is well measured and low
        if not feasible.all() or np.isnan(rate).any():
            raise RuntimeError(
                f"exact draws from this box are out of reach: about {rate.min():.0e} of the proposals are accepted"
            )
        most_blocks = max(_UNIFORMS_A_ROUND // ((d + 1) * size * len(pending)), 1)
        owners = np.repeat(pending, np.minimum(np.ceil(needed / size), most_blocks).astype(np.int64))
        uniforms = random.random((len(owners), d + 1, size))
        _accept(factor, limits, order, log_bound, owners, uniforms, out, filled, tally, work)
    return float(tally[:, 2].max())


def draw(box: Box, count: int, random: Random) -> tuple[Array, float]:
    """Draws of shape (n, count, d), and the largest relative excess of a weight over its bound: 0 if exact."""
    n, _, d = box.limits.shape
    out, excess = np.empty((n, count, d)), 0.0
    for rows in slices(n if count else 0, _UNIFORMS_A_ROUND // (d * min(128, count + d + 4))):
        excess = max(excess, _fill(box.take(rows), out[rows], random) - 1)
    return out, excess


def accept_once(box: Box, log_ceilings: Array, random: Random) -> tuple[Mask, float]:
    """Whether one proposal per box is accepted, with probability weight / ceiling; and how far that may pass 1."""
    n, _, d = box.limits.shape
    factor, limits, order, log_bound, _ = propose(box)
    filled, tally, uniforms = np.zeros(n, np.int64), np.zeros((n, 3)), random.random((n, d + 1, 1))
    out, work = np.empty((n, 1, d)), np.empty((d + 7, 1))
    _accept(factor, limits, order, log_ceilings, np.arange(n), uniforms, out, filled, tally, work)
    return filled > 0, float(np.expm1(np.nan_to_num(log_bound - log_ceilings, nan=np.inf).max()))
