"""Users' arrays and tables, as plain NumPy, pandas and built-in values."""
