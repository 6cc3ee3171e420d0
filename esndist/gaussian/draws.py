"""Exact, independent draws from centred boxes, by accept-reject from the tilted proposal."""

import numpy as np

from ..runtime.jit import Array, In1, In3, Index1, Index2, Mask, Out2, Out3, kernel
from ..runtime.threads import slices
from .box import LOWER, TILT, UPPER, Box
from .elementary import exp
from .proposal import PROPOSAL_TILT, plan
from .steps import COSTS, HIGHS, LOWS, SLOPES, add_rows, draw_step

Random = np.random.Generator | np.random.RandomState
_UNIFORMS_A_ROUND = 2**17
_PATIENCE = 3e11  # nanoseconds; a sample that rejection would make take longer is refused


@kernel
def _accept(
    factors: In3, limits: In3, orders: Index2, bounds: In1, owners: Index1, uniforms: Out3,
    out: Out3, filled: Index1, tally: Out2, work: Out2,
) -> None:  # fmt: skip
    """Turn each block of uniforms into proposals for its owner, and append those accepted to ``out``.

    ``tally`` gathers, for each row, the number of proposals, the sum of their chances and the largest chance.
    """
    d, size = limits.shape[2], uniforms.shape[2]
    chances, slopes, lows, highs, costs = work[d], work[SLOPES], work[LOWS], work[HIGHS], work[COSTS]
    for block in range(len(owners)):
        row, y = owners[block], uniforms[block]
        factor, box = factors[row], limits[row]
        for i in range(size):
            chances[i] = -bounds[row]
        for k in range(d):
            t, z, scale, tilt = y[k], work[k], factor[k, k], box[TILT, k]
            lower, upper, pull = box[LOWER, k], box[UPPER, k], box[PROPOSAL_TILT, k]
            add_rows(z, factor[k], work, k - k, k)
            for i in range(size):
                t[i], z[i] = max(t[i], 2.0**-54), z[i] * (1.0 / scale)  # z is the centre for now
                slopes[i], lows[i], highs[i] = pull - z[i], lower, upper
            draw_step(t, work, lower > -1e100, upper < 1e100)
            for i in range(size):
                z[i] = t[i] - z[i]
                chances[i] += costs[i] - tilt * t[i] - 0.5 * z[i] * z[i]
                t[i] *= scale
        for i in range(size):
            chances[i] = exp(min(chances[i], 700.0))
        count, total, largest = filled[row], 0.0, tally[row, 2]
        for i in range(size):
            total, largest = total + chances[i], max(largest, chances[i])
            if y[d, i] < chances[i] and count < out.shape[1]:
                for k in range(d):
                    out[row, count, orders[row, k]] = y[k, i]
                count += 1
        filled[row], tally[row, 0], tally[row, 1], tally[row, 2] = (
            count,
            tally[row, 0] + size,
            tally[row, 1] + total,
            largest,
        )


def _fill(box: Box, out: Array, random: Random) -> float:
    (n, count, d), planned = out.shape, plan(box)
    size = min(128, 4 * (count // 3 + 1))
    filled, tally, work = np.zeros(n, np.int64), np.zeros((n, 3)), np.empty((d + 7, size))
    while len(pending := np.flatnonzero(filled < count)):
        tried, chances, _ = tally[pending].T
        rate = (chances + 1) / (tried + 1)
        needed = (count - filled[pending]) / rate
        if (
            not np.all((tried < 1e5) | (rate > 1e-2) | (needed * (15 * d + 0.05 * d * d) < _PATIENCE))
            or np.isnan(rate).any()
        ):
            raise RuntimeError(
                f"exact draws from this box are out of reach: about {rate.min():.0e} of the proposals are accepted"
            )
        most = max(_UNIFORMS_A_ROUND // ((d + 1) * size * len(pending)), 1)
        owners = np.repeat(pending, np.minimum(np.ceil(needed / size), most).astype(np.int64))
        _accept(*planned[:4], owners, random.random((len(owners), d + 1, size)), out, filled, tally, work)
    return float(tally[:, 2].max())


def draw(box: Box, count: int, random: Random) -> tuple[Array, float]:
    """Draws of shape (n, count, d), and by how much a weight exceeded its bound. They are exact if none did."""
    n, _, d = box.limits.shape
    out, excess = np.empty((n, count, d)), 0.0
    for rows in slices(n if count else 0, _UNIFORMS_A_ROUND // (d * min(128, count + d + 4))):
        excess = max(excess, _fill(box.take(rows), out[rows], random) - 1)
    return out, excess


def accept_once(box: Box, log_ceilings: Array, random: Random) -> tuple[Mask, float]:
    """One proposal for each box, accepted in the ratio of its weight to a ceiling; and by how much that is exceeded."""
    (n, _, d), planned = box.limits.shape, plan(box)
    filled, tally, uniforms = np.zeros(n, np.int64), np.zeros((n, 3)), random.random((n, d + 1, 1))
    _accept(
        *planned[:3], log_ceilings, np.arange(n), uniforms, np.empty((n, 1, d)), filled, tally, np.empty((d + 7, 1))
    )
    return filled > 0, float(np.expm1(np.nan_to_num(planned.log_bound - log_ceilings, nan=np.inf).max()))
