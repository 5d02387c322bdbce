"""Runs a fold's NumPy kernel as sums in the engine, so that no row leaves a database. Start with `rows.py`."""
