"""The ESN as a normal vector with one selection variable, and the routes to its moments."""
