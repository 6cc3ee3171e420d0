"""The scale variable W, which makes heavy tails of normal ones, and the quadrature rules over it."""
