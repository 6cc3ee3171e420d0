"""Write esndist/gaussian/coefficients.py: near-minimax fits, in 100-digit arithmetic, for the kernels."""

import textwrap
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
    return 1 / (1 / mills - u) - u  # E[t^2] / E[t], for the excess t of a standard normal over u


def upper_quantile(r):
    return mp.findroot(lambda x: mp.log(mp.ncdf(-x)) + r * r / 2, r - 1 / r)


def fits():
    """Name, meaning and fit of each function, for double and then for single precision."""
    x = chebyshev_points(-mp.mpf("0.35"), mp.mpf("0.35"), 80)
    y = [mp.expm1(v) / v for v in x]
    yield "EXP", "(exp(x) - 1) / x for |x| < 0.35", [rational_fit(x, y, y, top, 0) for top in (10, 5)]
    x = chebyshev_points(0, mp.mpf("0.0295"), 60)
    y = [2 * mp.atanh(mp.sqrt(v)) / mp.sqrt(v) for v in x]
    yield "LOG", "2 atanh(s) / s, as a function of s^2 < 0.0295", [rational_fit(x, y, y, top, 0) for top in (7, 2)]
    x = [4 * v / (1 - v) for v in chebyshev_points(mp.mpf(0), 1, 130)]
    y = [excess_ratio(v) for v in x]
    meaning = "E[t^2] / E[t] for the excess t of a normal over u >= 0"
    yield "EXCESS", meaning, [rational_fit(x, y, y, top, top + 1) for top in (10, 4)]
    both = []
    for largest, top in (39, 11), (13.5, 4):
        r = [mp.exp(v) for v in chebyshev_points(mp.log(2 * mp.log(2)) / 2, mp.log(largest), 130)]
        y = [upper_quantile(v) for v in r]
        both.append(rational_fit([v - 1 for v in r], y, [max(v, 1) for v in y], top, top - 1))
    yield "QUANTILE", "The x >= 0 with P(Z > x) = exp(-r^2 / 2), as a function of r - 1", both


def main():
    lines = [
        '"""Polynomial coefficients, lowest power first, for double and then for single precision.',
        "",
        "TOP and BOTTOM are a numerator and a denominator. Written by tools/fit_coefficients.py.",
        '"""',
        "",
        "# fmt: off",
    ]
    for name, meaning, both in fits():
        lines.append(f"# {meaning}; errors {float(both[0][0]):.0e} and {float(both[1][0]):.0e}.")
        for suffix, part in {"_TOP": 1, "_BOTTOM": 2}.items() if len(both[0][2]) > 1 else [("", 1)]:
            rows = (f"{tuple(map(float, fit[part]))}," for fit in both)
            wrapped = (textwrap.fill(row, 108, initial_indent=" " * 4, subsequent_indent=" " * 5) for row in rows)
            lines += [f"{name}{suffix} = (", *wrapped, ")"]
    TARGET.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
