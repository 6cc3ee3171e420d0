"""Write esndist/gaussian/coefficients.py: near-minimax fits, in 100-digit arithmetic, for the kernels."""

from pathlib import Path

import mpmath as mp

mp.mp.dps = 100
TARGET = Path(__file__).parents[1] / "esndist" / "gaussian" / "coefficients.py"


def chebyshev_points(lower, upper, count):
    return [lower + (upper - lower) * mp.sin(mp.pi * (k + 0.5) / (2 * count)) ** 2 for k in range(count)]


def rational_fit(points, values, sizes, top, bottom):
    """Coefficients, lowest power first, that nearly minimise max |P/Q - value| / size (Lawson's method)."""
    weights, denominators, best = [mp.mpf(1)] * len(points), [mp.mpf(1)] * len(points), (mp.inf, [], [])
    for sweep in range(24):
        rows, right = [], []
        for x, value, size, weight, q in zip(points, values, sizes, weights, denominators, strict=True):
            scale = mp.sqrt(weight) / (size * q)
            rows.append([scale * x**k for k in range(top + 1)])
            rows[-1] += [-scale * value * x**k for k in range(1, bottom + 1)]
            right.append(scale * value)
        norms = [mp.norm(column) for column in zip(*rows, strict=True)]
        design = mp.matrix([[entry / norm for entry, norm in zip(row, norms, strict=True)] for row in rows])
        scaled = mp.lu_solve(design.T * design, design.T * mp.matrix(right))
        solution = [entry / norm for entry, norm in zip(scaled, norms, strict=True)]
        numerator, denominator = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
        denominators = [horner(denominator, x) for x in points]
        errors = [
            abs(horner(numerator, x) / q - value) / size
            for x, q, value, size in zip(points, denominators, values, sizes, strict=True)
        ]
        best = min(best, (max(errors), numerator, denominator))
        if sweep > 8:
            weights = [weight * error / max(errors) for weight, error in zip(weights, errors, strict=True)]
    return best


def horner(coefficients, x):
    return mp.fsum(c * x**k for k, c in enumerate(coefficients))


def excess_ratio(u):
    mills = mp.sqrt(mp.pi / 2) * mp.erfc(u / mp.sqrt(2)) * mp.exp(u * u / 2)
    return 1 / (1 / mills - u) - u


def upper_quantile(r):
    return mp.findroot(lambda x: mp.log(mp.ncdf(-x)) + r * r / 2, r - 1 / r)


def fits():
    x = chebyshev_points(-mp.mpf("0.35"), mp.mpf("0.35"), 80)
    y = [mp.expm1(v) / v for v in x]
    yield "EXP", "(exp(x) - 1) / x for |x| < 0.35", rational_fit(x, y, y, 10, 0)
    x = chebyshev_points(0, mp.mpf("0.0295"), 60)
    y = [2 * mp.atanh(mp.sqrt(v)) / mp.sqrt(v) for v in x]
    yield "LOG", "2 atanh(s) / s as a function of s^2 < 0.0295", rational_fit(x, y, y, 7, 0)
    x = [4 * v / (1 - v) for v in chebyshev_points(mp.mpf(0), 1, 130)]
    y = [excess_ratio(v) for v in x]
    yield "EXCESS", "E[t^2] / E[t] for the excess t of a normal over u >= 0", rational_fit(x, y, y, 10, 11)
    start = mp.sqrt(2 * mp.log(2))
    r = [mp.exp(v) for v in chebyshev_points(mp.log(start), mp.log(39), 130)]
    y = [upper_quantile(v) for v in r]
    fit = rational_fit([v - 1 for v in r], y, [max(v, 1) for v in y], 11, 10)
    yield "QUANTILE", "the x >= 0 with P(Z > x) = exp(-r^2 / 2), as a function of r - 1 < 38", fit


def main():
    lines = ['"""Polynomial coefficients, lowest power first. Written by tools/fit_coefficients.py."""']
    for name, meaning, (error, numerator, denominator) in fits():
        lines += ["", f"# {meaning}; error {float(error):.0e}."]
        parts = {"_TOP": numerator, "_BOTTOM": denominator} if len(denominator) > 1 else {"": numerator}
        for suffix, coefficients in parts.items():
            lines += [f"{name}{suffix} = (", *(f"    {float(c)!r}," for c in coefficients), ")"]
    TARGET.write_text("\n".join(lines).replace("e+", "e") + "\n")


if __name__ == "__main__":
    main()
