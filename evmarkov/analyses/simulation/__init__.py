"""`simulate`: the long-run measures from sample paths."""
