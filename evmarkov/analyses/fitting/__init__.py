"""A whole curve from a few solves."""
