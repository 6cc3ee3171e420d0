"""A normal vector in a box: probability, moments and draws.

Throughout, the vector is ``y = factor @ z``. `factor` is a Cholesky factor, whose diagonal holds the *pivots*, and the
*innovations* z are independent standard normals. A coordinate's *centre* is its mean given the earlier ones, before
truncation. A *limit* is a limit of integration. A *tilt* multiplies the density by ``exp(-tilt @ y)``. A *face* holds
some coordinates at one of their limits. A *depth* is how far the log integrand lies below its peak.
"""
