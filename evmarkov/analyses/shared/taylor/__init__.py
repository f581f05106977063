"""Taylor coefficients of the long-run measures in one parameter, for `series` and for sensitivities.

Throughout, the *centre* is the value of the parameter about which the series is taken, and t is the distance from it.
A *term* is a coefficient of the stationary vector p(t) = p_0 + p_1 t + ..., and so is a vector over the states.

The series of a formula:

    arithmetic        sums, products and elementary functions of truncated series
    germs             a series together with the states in which it is constant, or does not exist
    smooth            the rule for each analytic operation
    piecewise         the rule for each condition, step and kink
    jets              applies those rules to a whole formula

The series of a chain:

    generator_series  the series of the generator
    centre            the chain at the centre, and the linear solve for one term
    recursion         solves for the terms, one after another
    means             the series of the means of functions of the state, from the terms
    terms             the record of all that an expansion yields
    coefficients      the series of the measures, from those of the means
"""
