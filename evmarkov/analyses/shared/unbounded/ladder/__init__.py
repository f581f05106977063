"""Cuts of a model with one unbounded variable, and bounds on all the levels beyond. Start at `cutter.py`."""
