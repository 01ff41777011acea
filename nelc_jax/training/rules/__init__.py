"""Gradient rules. Each is a file with a `RECIPE`, and a line of `table.py`."""
