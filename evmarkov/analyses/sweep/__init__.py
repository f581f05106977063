"""`sweep`: the long-run measures over a grid, from as few solves as the tolerance allows."""
