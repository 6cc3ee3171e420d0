"""The model and results classes that every model extends."""
