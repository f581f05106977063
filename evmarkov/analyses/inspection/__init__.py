"""`inspect`: the structure of a model, and the plan for solving it."""
