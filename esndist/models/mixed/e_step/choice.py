"""The choice of an integrator for one grouping factor."""

from . import lattice, quadrature
from .groups import CensoringPattern, GroupIntegrator


def integrator_for(pattern: CensoringPattern, q: int, skewed: bool, correlated: bool) -> GroupIntegrator:
    """The integrator for q random effects: quadrature, whose work grows tenfold with each, or quasi-Monte Carlo."""
    most = pattern.n_latent.max()  # censored or missing rows in one group; with none, quadrature is a closed form
    only_quadrature_can = most > lattice.MOST_CELLS and q <= quadrature.MOST_EFFECTS
    if not correlated and (q <= 2 or not most or only_quadrature_can):
        return quadrature.QuadratureGroups(pattern, q, skewed)
    return lattice.LatticeGroups(pattern, q, skewed)
