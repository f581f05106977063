"""`solve`: the long-run measures."""
