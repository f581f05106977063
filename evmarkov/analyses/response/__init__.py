"""`response`: the time that a customer spends in a queue."""
