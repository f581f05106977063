"""Kernels: how their text is generated, compiled, cached and run on several cores."""
