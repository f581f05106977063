"""Readers and writers of models: Python model files, PRISM and matrices."""
