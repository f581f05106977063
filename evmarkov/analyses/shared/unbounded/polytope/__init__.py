"""Cuts along a level of probability, for any number of unbounded variables. Start at `cutter.py`."""
