"""Mass, mean and covariance of a normal box, by Plackett's identity along a path from independence to correlations R.

A *face* F holds some coordinates at one of their limits x. Its integral is ``G_F = D_F P_F``: the density of those
coordinates, negated for each lower limit, times the probability that the others are in the box given them. Along
``R(t) = I + t (R - I)`` every P_F starts as a product, and moves by Plackett's (1954) identity. With m and S the
conditional mean and covariance of the free coordinates, a prime for d/dt, and ``h_i = S_ii' / (2 S_ii)``,

    D_F P_F' = -sum_i (m_i' + (x_i - m_i) h_i) G_{F+i} + sum_{k<i} (S_ik' - S_ik (h_i + h_k)) G_{F+i+k}

So each face is one integral over t of smaller faces, and all share the nodes of a Radau collocation rule. The work
is the number of faces: 3 to the power of the two-sided coordinates, times 2 to that of the one-sided. The paper's
Theorem 3 then gives the moments. Of the d coordinates, b have a limit. A *panel* is a piece of the path with one rule.

A fine rule of 9 nodes gives the result. A coarse one of 7 fills the other SIMD lanes, on inputs perturbed by more than
their rounding. Their difference estimates both kinds of error. The terms cancel in far tails and thin boxes, and
the estimate is then large.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from ..runtime.arrays import Array, Ints, aligned
from ..runtime.intrinsics import LANES, lane, load, select, store
from ..runtime.kernels import In3, Index2, Out2, Out3, helper, kernel
from .elementary import exp
from .jacobi import diagonalise
from .special import EPS, SQRT_2PI

MOST_BOUNDED = LANES  # coordinates with a limit; a row of the workspace holds a number for each
MOST_FACES = 2**18  # faces of one box, which take 38 MB
MEAN, MASS, ERROR = range(-3, 0)  # the last rows of a result
_FINE, _COARSE = 8, 15  # the lane of each rule's last node, which is the end of the panel
_NEGLIGIBLE, _LEAST_MASS = 13.0, 1e-20  # a limit 13 deviations out is ignored, as the mass must exceed 1e-20
_PERTURBATION = 32 * EPS  # the largest relative perturbation of the coarse rule's inputs
_MARGIN = 0.45  # the share of the tolerance that the coarse rule aims at
_LONGEST = 6e8  # nanoseconds; the most that one box may take
_SQRT_HALF = math.sqrt(0.5)

# Rows of the workspace. Then come the levels of the depth-first search of faces, each face's G, and its P in each rule.
_T, _SLOPE, _SCRATCH = range(3)  # t at the nodes, and dt by the panel's own variable
_MARGINS, _SIGNS, _LIMITS = 3, 4, 6  # P(inside) of each coordinate; then the sign and the value of each limit
_SQUARE = _LIMITS + 2 * MOST_BOUNDED  # a row for each bounded coordinate
_LEVELS = _SQUARE + MOST_BOUNDED
# Rows of `table`: three about the bounded coordinates, three about the levels, then each level's free coordinates.
_ORIGINAL, _SIDES, _STRIDE, _FACE, _POSITION, _SIDE, _FREE = range(7)


def _radau(count: int) -> tuple[Array, Array]:
    """The nodes of the Radau IIA rule on (0, 1], and the weight of each (row) in the integral up to each (column)."""
    # The inner nodes are the zeros of the Jacobi polynomial P^(1, 0) of degree count - 1. They are the eigenvalues of
    # the symmetric matrix of its three-term recurrence (Golub and Welsch 1969), and so are real on every platform.
    k = np.arange(count - 1)
    recurrence = np.diag(-1 / ((2 * k + 1) * (2 * k + 3))) + np.diag((np.sqrt(k * (k + 1)) / (2 * k + 1))[1:], -1)
    x = np.append(np.linalg.eigvalsh(recurrence, UPLO="L"), 1.0)
    lagrange = np.linalg.inv(legendre.legvander(x, count - 1))
    return (x + 1) / 2, legendre.legval(x, legendre.legint(lagrange, lbnd=-1)) / 2


def _rules() -> Array:
    """The weights of both Radau rules, side by side; then a row of their nodes, and a mask of each rule's lanes."""
    table = np.zeros((LANES + 3, LANES))
    for rule, lanes in enumerate([slice(0, _FINE + 1), slice(_FINE + 1, LANES)]):
        table[LANES, lanes], table[lanes, lanes] = _radau(lanes.stop - lanes.start)
        table[LANES + 1 + rule, lanes] = 1.0
    return table


_RULES, (_NODES, _IS_FINE, _IS_COARSE) = _rules(), range(LANES, LANES + 3)


@helper
def _jitter(key: int) -> float:
    """A pseudo-random number of up to `_PERTURBATION` in size, fixed by `key`."""
    return _PERTURBATION * (((key * key * 2654435761 + key * 40503 + 3000) >> 3 & 1023) / 511.5 - 1.0)


@helper
def _advance(box: Array, work: Array, table: Ints, b: int, faces: int, first: bool) -> None:
    """Integrate every face's P across one panel of the path, smaller faces before those that they bound.

    A level of the search stores S, then m as one more row, each entry followed by its derivative; then D.
    """
    block = 2 * b * (b + 1) + 1  # the rows of one level; level l of the search holds l coordinates at a limit
    integrals, level = _LEVELS + (b + 1) * block, 0
    for i in range(b):
        for k in range(i + 1):
            exact = box[table[_ORIGINAL, i], table[_ORIGINAL, k]] * (i != k)
            perturbed = exact + load(_RULES, _IS_COARSE) * (0.125 * exact * _jitter(i * b + k))
            store(work, _LEVELS + 2 * (i * b + k), 1.0 * (i == k) + perturbed * load(work, _T))
            store(work, _LEVELS + 2 * (i * b + k) + 1, perturbed * load(work, _SLOPE))
        store(work, _LEVELS + 2 * (b * b + i), 0.0)
        store(work, _LEVELS + 2 * (b * b + i) + 1, 0.0)
    store(work, _LEVELS + block - 1, 1.0)
    table[_FACE, 0] = table[_POSITION, 0] = table[_SIDE, 0] = 0
    while level >= 0:
        at, free, j, side = _LEVELS + level * block, b - level, table[_POSITION, level], table[_SIDE, level]
        means, face = at + 2 * b * b, table[_FACE, level]
        if j < free:  # go down to the face that also holds the free coordinate j at this side
            held, pivot = table[_FREE + level, j], at + 2 * (j * b + j)
            precision = 1.0 / load(work, pivot)
            gap = load(work, _LIMITS + 2 * held + side) - load(work, means + 2 * j)
            for i in range(free - 1):
                old = i + (i >= j)
                table[_FREE + level + 1, i] = table[_FREE + level, old]
                cross = pivot + 2 * (old - j) * (1 + (b - 1) * (i >= j))  # S_ij, in the lower triangle
                slope = load(work, cross) * precision  # S_ij / S_jj
                rate = (load(work, cross + 1) - slope * load(work, pivot + 1)) * precision  # its derivative
                store(work, means + block + 2 * i, load(work, means + 2 * old) + slope * gap)  # m_i + slope (x - m_j)
                moved = rate * gap - slope * load(work, means + 2 * j + 1)
                store(work, means + block + 2 * i + 1, load(work, means + 2 * old + 1) + moved)
                for k in range(0 if side else i + 1):  # S_ik - slope S_kj, the same for both sides
                    other = k + (k >= j)
                    cross, entry = pivot + 2 * (other - j) * (1 + (b - 1) * (k >= j)), at + 2 * (old * b + other)
                    store(work, at + block + 2 * (i * b + k), load(work, entry) - slope * load(work, cross))
                    moved = rate * load(work, cross) + slope * load(work, cross + 1)
                    store(work, at + block + 2 * (i * b + k) + 1, load(work, entry + 1) - moved)
            store(work, _SCRATCH, -0.5 * gap * gap * precision)
            store(work, _SLOPE, precision)  # as scratch: dt has already been used
            for i in range(LANES):
                work[_SCRATCH, i] = exp(work[_SCRATCH, i]) * math.sqrt(work[_SLOPE, i])
            density = load(work, _SCRATCH) * (work[_SIGNS + side, held] * (1 / SQRT_2PI))  # signed N(x; m_j, S_jj)
            store(work, at + 2 * block - 1, load(work, at + block - 1) * density)
            more = side + 1 < table[_SIDES, held]  # this coordinate's other limit is still to visit
            table[_POSITION, level], table[_SIDE, level] = j + 1 - more, (side + 1) * more
            level += 1
            table[_FACE, level] = face + (side + 1) * table[_STRIDE, held]
            table[_POSITION, level], table[_SIDE, level] = j, 0
            continue
        total, start = 0.0 * load(_RULES, _NODES), 1.0  # D P' by the module's formula, and P at t = 0
        for i in range(free):
            one, row = table[_FREE + level, i], at + 2 * i * b
            step, both = table[_STRIDE, one], table[_SIDES, one] > 1
            h, start = 0.5 * load(work, row + 2 * i + 1) / load(work, row + 2 * i), start * work[_MARGINS, one]
            store(work, _SQUARE + i, h)
            below = integrals + face + step
            for side in range(1 + both):
                gap = load(work, _LIMITS + 2 * one + side) - load(work, means + 2 * i)
                total = total - (load(work, means + 2 * i + 1) + gap * h) * load(work, below + side * step)
            for k in range(i):
                other = table[_FREE + level, k]
                corner, across = below + table[_STRIDE, other], table[_STRIDE, other]
                pairs = load(work, corner) + load(work, corner + step) if both else load(work, corner)
                if table[_SIDES, other] > 1:
                    pairs = pairs + load(work, corner + across)
                    pairs = pairs + load(work, corner + across + step) if both else pairs
                rate = load(work, row + 2 * k + 1) - load(work, row + 2 * k) * (h + load(work, _SQUARE + k))
                total = total + rate * pairs
        density, ends, slot = load(work, at + block - 1), integrals + faces + (face >> 3), 2 * (face & 7)
        store(work, _SCRATCH, total / (density + 1e-300))  # P', or 0 where D underflows
        fine = load(_RULES, _IS_FINE) * (start if first else work[ends, slot])
        coarse = load(_RULES, _IS_COARSE) * (start + start * _jitter(face) if first else work[ends, slot + 1])
        for i in range(LANES // 2):  # the weights of each rule are zero in the other's lanes; two sums run faster
            fine = fine + load(_RULES, i) * work[_SCRATCH, i]
            coarse = coarse + load(_RULES, _FINE + i) * work[_SCRATCH, _FINE + i]
        total = fine + coarse
        store(work, integrals + face, total * density)
        work[ends, slot], work[ends, slot + 1] = lane(total, _FINE), lane(total, _COARSE)
        level -= 1


@helper
def _theorem_3(box: Array, work: Array, table: Ints, b: int, out: Array) -> tuple[float, float]:
    """Write the fine rule's results to ``out``. Returns the errors of its quadrature, and of the last rounding.

    With P the mass, q its gradient and H its Hessian in the mean, and C the correlations with the `b` bounded
    coordinates: ``mean = C q / P`` and ``cov = R + C (H / P - q q' / P^2) C'``.
    """
    integrals, square = _LEVELS + (b + 1) * (2 * b * (b + 1) + 1), _LEVELS + b  # q / P, then H / P, reuse the levels
    inverse, mass, terms, error = 1.0 / load(work, integrals), work[integrals, _FINE], 1.0, 0.0
    for i in range(b * (b + 1)):
        store(work, _LEVELS + i, 0.0)
    for i in range(b):
        for side in range(table[_SIDES, i]):
            face, own = integrals + (side + 1) * table[_STRIDE, i], square + i * (b + 1)
            share, x = load(work, face) * inverse, load(work, _LIMITS + 2 * i + side)
            store(work, _LEVELS + i, load(work, _LEVELS + i) - share)
            store(work, own, load(work, own) - x * share)  # H_ii = -sum x G_i - sum_k R_ik H_ik
            terms += abs(lane(share * (1.0 + x * x), _FINE))
            for k in range(i):
                entry = box[table[_ORIGINAL, i], table[_ORIGINAL, k]]
                for other in range(table[_SIDES, k]):
                    share = load(work, face + (other + 1) * table[_STRIDE, k]) * inverse
                    store(work, square + i * b + k, load(work, square + i * b + k) + share)
                    store(work, square + k * b + i, load(work, square + i * b + k))
                    store(work, own, load(work, own) - entry * share)
                    store(work, square + k * (b + 1), load(work, square + k * (b + 1)) - entry * share)
                    terms += abs(lane(share, _FINE))
    least_var, zero = select(mass > _LEAST_MASS, 1.0, 0.0), 0.0 * load(_RULES, _NODES)
    for i in range(out.shape[1]):
        mean = zero
        for j in range(b):
            store(work, _SQUARE + j, 0.0)
        for k in range(b):
            entry = box[i, table[_ORIGINAL, k]]
            mean = mean + entry * load(work, _LEVELS + k)
            for j in range(b):  # row i of C (H / P - q q' / P^2)
                curvature = load(work, square + j * b + k) - load(work, _LEVELS + j) * load(work, _LEVELS + k)
                store(work, _SQUARE + j, load(work, _SQUARE + j) + entry * curvature)
        for k in range(i, -1, -1):
            total = zero + box[i, k]
            for j in range(b):
                total = total + load(work, _SQUARE + j) * box[k, table[_ORIGINAL, j]]
            out[i, k] = out[k, i] = lane(total, _FINE)
            change = (lane(total, _COARSE) - lane(total, _FINE)) ** 2 / (out[i, i] * out[k, k])
            error = select(change > error, change, error)
        variance, out[MEAN, i], terms = out[i, i], lane(mean, _FINE), terms + lane(mean * mean, _FINE)
        change = (lane(mean, _COARSE) - lane(mean, _FINE)) ** 2 / variance
        error, least_var = select(change > error, change, error), select(variance > least_var, least_var, variance)
    out[MASS, 0], change = mass, abs(mass * lane(inverse, _COARSE) - 1.0)
    error = select(change * change < error, math.sqrt(error), change)
    return error, select(least_var > 0.0, 2 * EPS * terms / least_var, np.inf)


@kernel
def _follow_rows(boxes: In3, aim: float, budget: float, outs: Out3, work: Out2, table: Index2) -> float:
    """Add panels to each box until its error is below ``aim``. Returns the sum of the errors."""
    d, errors = boxes.shape[2], 0.0
    for row in range(len(boxes)):
        thinnest = np.inf
        box, out, b, faces = boxes[row], outs[row], d - d, d // d  # literals would compile the helpers twice
        for i in range(d):
            sides = 0
            for side in range(2):
                x, sign = box[d + side, i], 2.0 * side - 1.0  # rows d and d + 1 hold the lower and upper limits
                if sign * x < _NEGLIGIBLE:
                    store(work, _LIMITS + 2 * b + sides, x + load(_RULES, _IS_COARSE) * (x * _jitter(2 * i + side)))
                    work[_SIGNS + sides, b], sides = sign, sides + 1
            thinnest = select(box[d + 1, i] - box[d, i] < thinnest, box[d + 1, i] - box[d, i], thinnest)
            if sides:
                scale = select(box[d, i] + box[d + 1, i] > 0.0, _SQRT_HALF, -_SQRT_HALF)  # subtracts the small tails
                work[_MARGINS, b] = 0.5 * abs(math.erfc(scale * box[d, i]) - math.erfc(scale * box[d + 1, i]))
                table[_ORIGINAL, b], table[_SIDES, b], table[_FREE, b] = i, sides, b
                for k in range(b + 1):
                    work[k + _SQUARE, b] = work[b + _SQUARE, k] = box[i, table[_ORIGINAL, k]]
                b += 1
        for i in range(b - 1, -1, -1):  # so that the search meets the faces in the order of their rows
            table[_STRIDE, i], faces = faces, faces * (1 + table[_SIDES, i])
        diagonalise(work[_SQUARE:], b, b)
        least, most, start = 0.99, 1.01, 1.0  # R's extreme eigenvalues, kept off 1; and the mass at t = 0
        for i in range(b):
            value, start = work[_SQUARE + i, i], start * work[_MARGINS, i]
            least, most = select(value < least, value, least), select(value > most, value, most)
        # R(t) is singular at -1 / (most - 1) and at 1 / (1 - least). In u, the log of its condition number, both are
        # infinitely far. The integrands die away as u grows, so the panels are equal in log(1 + u / grading).
        grading = select(most < 50 * least, 8.0, 3.0)
        length = math.log(1.0 + math.log(most / least) / grading)
        # The other rules, against which the budget is set, slow down with the condition number.
        left = budget * select(most < 1500 * least, most / least, 1500.0) / 10
        left = select(left < _LONGEST, left, _LONGEST) / (faces * (100.0 + 3.0 * b * b))  # in panels
        hardness = math.log(1.0 + math.log(most / least) / 3)
        possible = (least > 1e-14) & (faces <= MOST_FACES) & (start > _LEAST_MASS)
        possible &= aim * thinnest * thinnest * thinnest > 10 * EPS  # or its variance would be lost in rounding
        wanted, last_error = select(possible, 1.0 + 0.6 * hardness * aim**-0.06, np.inf), np.inf
        out[ERROR, 0], last_gap, integrals = np.inf, np.inf, _LEVELS + (b + 1) * (2 * b * (b + 1) + 1)
        while wanted <= left:  # panels wanted for the next try, and panels left in the budget
            panels = np.int64(wanted)
            for panel in range(panels):
                for i in range(LANES):
                    stretch = grading * math.exp((panel + _RULES[_NODES, i]) * length / panels)
                    condition = math.exp(stretch - grading)
                    inverse = 1.0 / (most - 1.0 + (1.0 - least) * condition)
                    work[_T, i] = (condition - 1.0) * inverse  # the t at which R(t) has this condition number
                    work[_SLOPE, i] = condition * (most - least) * inverse * inverse * stretch * length / panels
                _advance(box, work, table, b, faces, panel == 0)
            error, rounding = _theorem_3(box, work, table, b, out)
            out[ERROR, 0] = error + rounding
            # A mass far below its value at t = 0 needs more panels before any digit is right.
            rough = not error + rounding < 0.1  # not even one digit is right
            gap = abs(work[integrals, _FINE] - work[integrals, _COARSE])  # between the two rules' masses
            settled = (error <= aim) | (rounding > aim) | (error > 0.5 * last_error)
            # Stop if more panels cannot help: when rough, if the gap is only rounding or has not fallen fivefold.
            if (gap < 1e-14 * start) | (gap > 0.2 * last_gap) if rough else settled:
                break
            last_error, last_gap, left = select(rough | (panels < 4), np.inf, error), gap, left - panels
            wanted = 1.1 * (error / aim) ** 0.1  # the growth in panels, if the error is like 1 / panels^10
            wanted = 1.0 + panels * select(rough | (wanted > 2.5), 2.5, wanted) + 0.0 * gap  # NaN ends it
        errors += out[ERROR, 0]
    return errors


def follow_paths(boxes: Array, size: int, faces: int, tol: float) -> tuple[Array, float]:
    """Mass, mean and covariance of standard normal boxes, unless another rule is likely to meet ``tol`` sooner.

    Each box is a correlation matrix, then a row of lower and a row of upper limits. None may have more than
    `MOST_BOUNDED` bounded coordinates, or more than ``faces`` faces. Each result is the covariance of the first
    ``size`` coordinates, then the rows `MEAN`, `MASS` and `ERROR`; the last two use only their first column. The
    error is that of the moments, in standard deviations, and of the log mass. It is infinite or NaN where there is
    no result. Returns these, and the sum of their errors.
    """
    n, _, d = boxes.shape
    b, faces, outs = min(d, MOST_BOUNDED), min(faces, MOST_FACES), np.empty((n, size + 3, size))
    rows = _LEVELS + (b + 1) * (2 * b * (b + 1) + 1) + faces + faces // 8 + 1
    work = aligned(rows, LANES) if n * faces > 100 else np.empty((rows, LANES))
    budget = 3e3 * tol**-0.85  # nanoseconds that a lattice rule would take
    return outs, _follow_rows(boxes, _MARGIN * tol, budget, outs, work, np.empty((_FREE + b + 1, b + 1), np.int64))
