"""The modelling language: from what the user writes to a `Model`. It imports neither numba nor SciPy.

A `model` holds variables, parameters, `events` and `measures`, and an event may have one of the `clocks` in place of a
rate. Every part of them is a formula: a tree of `expressions`, whose nodes are the rows of `operations`. A formula is
written with operators and `functions`, as text (`parsing`), or as a Python function of the state (`tracing`).
"""
