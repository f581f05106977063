"""Taylor coefficients of the long-run measures in one parameter, for `series` and for sensitivities."""
