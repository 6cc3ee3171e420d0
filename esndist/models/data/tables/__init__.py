"""Users' arrays and tables, converted to NumPy arrays, pandas objects and built-in values."""
