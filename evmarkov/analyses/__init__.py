"""Analyses: from a `Model` to a result with an error beside each number."""
