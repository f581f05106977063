"""`export`: a model in another tool's format."""
