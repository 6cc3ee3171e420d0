"""Write esndist/gaussian/lattice_vector.py: one rank-1 lattice that is good at every power of two.

Components are chosen one at a time to minimise the worst-case error in a weighted Korobov space, relative
to the best possible at each size. Odd residues modulo 2^m are +-5^i, so each search is a set of FFTs.
"""

import textwrap
from pathlib import Path

import numpy as np

TARGET = Path(__file__).parents[1] / "esndist" / "gaussian" / "lattice_vector.py"
DIMENSIONS, SMALLEST, LARGEST = 512, 9, 20


def korobov(x):
    return 2 * np.pi**2 * (x * x - x + 1 / 6)


def generating_vector():
    powers = np.array([pow(5, i, 2**LARGEST) for i in range(2 ** (LARGEST - 2))])
    levels = range(2, LARGEST + 1)
    terms = {m: korobov(powers[: 2 ** (m - 2)] % 2**m / 2**m) for m in levels}
    products = {m: np.ones(2 ** (m - 2)) for m in levels}
    ends, vector = np.ones(2), []  # the points 0 and 1/2 belong to every lattice
    for j in range(DIMENSIONS):
        weight = 0.1 / (1 + j / 4)
        ends *= 1 + weight * korobov(np.array([0, 0.5]))
        total, worst = np.array([ends.sum()]), np.zeros(1)
        for m in levels:
            spectrum = np.conj(np.fft.fft(products[m])) * np.fft.fft(terms[m])
            total = np.resize(total, len(spectrum)) + 2 * (products[m].sum() + weight * np.fft.ifft(spectrum).real)
            if m >= SMALLEST and j > 0:
                error = total / 2**m - 1
                worst = np.maximum(np.resize(worst, len(error)), error / error.min())
        best = int(np.argmin(worst))
        vector.append(int(powers[best]))
        for m in levels:
            products[m] *= 1 + weight * np.roll(terms[m], -best)
    return vector


def main():
    numbers = textwrap.fill(", ".join(map(str, generating_vector())), 104) + ","
    TARGET.write_text(
        f'"""A lattice for 2^{SMALLEST} to 2^{LARGEST} points. Written by tools/build_lattice.py."""\n\n'
        f"SMALLEST, LARGEST = 2**{SMALLEST}, 2**{LARGEST}\n"
        f"VECTOR = (\n{textwrap.indent(numbers, '    ')}\n)  # fmt: skip\n"
    )


if __name__ == "__main__":
    main()
