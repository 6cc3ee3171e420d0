"""The engines against each other (the paper's Figure 1), and the inner loops against the processor."""

import itertools
import re
import time
import warnings

import numba
import numpy as np
from cases import CASES, arguments, error, median_time, ms, table

from esndist import FESN, TESN, AccuracyWarning
from esndist.engines.recurrence import normal_summary, skew_face
from esndist.gaussian import legendre, steps
from esndist.gaussian.formulas import FaceIntegrator, Recurrence
from esndist.gaussian.samplers import BLOCK
from esndist.runtime.arrays import aligned
from esndist.runtime.compiler.translation import dispatcher


def integral_counts(case):
    truncation = TESN(*arguments(case))._engine
    face, integrator = skew_face(truncation), FaceIntegrator(truncation.tol)
    Recurrence(face).summary(), normal_summary(truncation, integrator)
    return face.integrator.integrals, integrator.integrals


def by_orthants(mu, Sigma, lam, tau):
    """The folded mean and covariance as the paper's sum of 2^p terms."""
    signs = np.array(list(itertools.product([-1, 1], repeat=len(mu))))
    pieces = TESN(mu, Sigma, lam, tau, np.where(signs > 0, 0, -np.inf), np.where(signs > 0, np.inf, 0))
    mass, means = pieces.mass(), signs * pieces.mean()
    second = pieces.cov() * signs[:, :, None] * signs[:, None] + means[:, :, None] * means[:, None]
    return mass @ means, np.tensordot(mass, second, 1) - np.outer(mass @ means, mass @ means)


def engines():
    def run(family, case, method):
        X = family(*arguments(case))
        return X.mean(method=method), X.cov(method=method)

    def entry(case, call, *given):
        seconds, result = median_time(call, lambda turn: given, seconds=0.2)
        return f"{ms(seconds)} / {error(case, *result):.0e}"

    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        rows = []
        for case in (CASES[f"p{p}-double"] for p in (1, 2, 3, 4, 5, 7, 10)):
            entries = [
                entry(case, run, TESN, case, method) for method in ("recurrence", "normal", "integration", "auto")
            ]
            rows.append([case["p"], *integral_counts(case), *entries])
        names = ["integrals: recurrence", "normal", "ms / error: recurrence", "normal", "integration", "auto"]
        table(["p", *names], rows)
        cases = [CASES[f"p{p}-folded"] for p in (2, 3, 5, 10)]
        rows = [[c["p"], entry(c, run, FESN, c, "auto"), entry(c, by_orthants, *arguments(c))] for c in cases]
        table(["p", "folded, ms / error: from marginals", "from 2^p orthants"], rows)


@numba.njit(fastmath={"contract"})
def _multiply_adds(x, repeats):
    for _ in range(repeats):
        for i in range(len(x)):
            v = x[i]
            x[i] = (((v * v + v) * v + v) * v + v) * v + v


@numba.njit(fastmath={"contract", "reassoc"})
def _panels(repeats):
    total = 0.0
    for turn in range(repeats):
        for part in legendre.panel_sums(64, 0.0, 3.0, 0.1, 0.0, 3.0, 1e-9 * turn, 2.0, -1.0, 0.0, 0.6, 0.0):
            total += part
    return total


def _vector_operations(function):
    """The packed arithmetic instructions in the assembly of a helper's latest version."""
    compiled = dispatcher(function)
    assembly = compiled.inspect_asm(compiled.signatures[-1])
    return len(re.findall(r"^\tv?(?:fn?m(?:add|sub)\d*|add|sub|mul|div|sqrt)p[sd]\b", assembly, re.MULTILINE))


def _best(call):
    times = []
    for _ in range(15):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return 1e9 * min(times)


def kernels():
    """The floor is the loop's count of arithmetic operations times the measured cost of a vectorised one."""
    operation = {kind: _best(lambda kind=kind: _multiply_adds(np.zeros(512, kind), 2000)) / 4.096e6 for kind in "df"}
    nodes = _best(lambda: _panels(2000)) / 128e3
    packed = _vector_operations(legendre.panel_sums)
    rows = [["quadrature node", packed, f"{nodes:.1f}", f"{packed * operation['d']:.1f}"]]

    @numba.njit
    def draw_steps(points, work, repeats):
        for _ in range(repeats):
            for i in range(len(points)):
                points[i] = (i + 0.5) / len(points)
            steps.draw_step(points, work, repeats > 0, repeats > 0)

    for kind, name in ("d", "double"), ("f", "single"):
        work = aligned(7, BLOCK, kind)
        work[steps.SLOPES], work[steps.LOWS], work[steps.HIGHS] = np.linspace(-1, 1, BLOCK), -1.0, 1.5
        seconds = _best(lambda work=work: draw_steps(work[0], work, 500)) / (500 * BLOCK)
        packed = _vector_operations(steps.draw_step)
        rows.append([f"sampling step, {name}", packed, f"{seconds:.1f}", f"{packed * operation[kind]:.1f}"])
    table(["loop", "vector operations", "ns a point and dimension", "arithmetic floor"], rows)
