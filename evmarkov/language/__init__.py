"""The modelling language: from Python text to a `Model`. Imports neither numba nor SciPy."""
