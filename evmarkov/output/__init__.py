"""Output: from a result or a model to text, files and pictures."""
