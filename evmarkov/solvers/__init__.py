"""Solvers: from a `Chain` and a linear system in its generator to a vector. They know operators, and no events."""
