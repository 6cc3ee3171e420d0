"""A normal vector in a box: probability, moments and draws."""
