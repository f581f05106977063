"""Solvers that improve a vector step by step, and need little more memory than a few vectors."""
