"""`transient`: the measures over time."""
