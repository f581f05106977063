"""`passage`: the time until a condition holds, or an event has fired."""
