"""The error model: what the error of an estimate is made of. It has the constants of every method's error.

A measure is a formula in the means x f of some functions f of the state, under a vector x that was computed. So an
error is found in three stages.

1. The error of x. No solver's word is taken for it. It is described by up to three things:

       rounding    a relative error that every entry may have
       correction  a vector that approximates the error, entry by entry
       misplaced   a probability that may belong to any other state

2. The error of each mean. Every method's formula has the shape

       rounding * x |f|  +  safety * (what the correction does to x f)  +  misplaced * (max f - min f)

   The first two terms keep a tiny probability accurate relative to itself. The last cannot, and so a method that
   misplaces nothing is preferred where it is affordable.

3. The error of the measure, from those of its means, by interval arithmetic.

Each file opens with its own formula, and says of each term whether it is a bound or an estimate:

    stationary    a stationary vector of a finite chain
    proof         the same with bounds alone, for `prove`
    geometric     the matrix-geometric solution of `qbd`
    truncation    what cutting off an unbounded variable adds
    sweep         a point that is interpolated between solves
    series        Taylor coefficients, and so derivatives
    series_sums   the value of a series away from its centre
    transient     uniformization, squaring and Krylov steps
    projection    what following only the likely states leaves out
    memory        by how much a solve magnifies its residual, for `series` and `transient`
    passage       the probability, moments and quantiles of a passage or response time
    simulation    confidence intervals
    measures      stage 3

Beside each constant stands its derivation, or its evidence: the worst ratio of the true error to the reported one, on
models that stress that term and whose answers are known exactly. A ratio must stay below 1, which the tests in
tests/analyses/shared/error_model/ assert. The rounding of a formula itself is bounded in `language/running_errors.py`,
since each operation's row in the language names its rule.
"""
