"""From a Python function of the state to a formula."""
