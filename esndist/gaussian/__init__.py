"""A normal vector in a box, which is a product of intervals: probability, moments and draws. Start at `box.py`."""
