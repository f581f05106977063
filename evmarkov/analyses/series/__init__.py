"""`series`: the long-run measures as power series in one parameter.

The coefficients come from `shared.taylor`, whose words are used here too, or from a faster way for large boxes.

    analysis    the public function
    warm_start  guesses for the terms, from a series about another centre
    window      which states of a box the terms can reach
    maclaurin   the terms over such a window, without the rest of the chain
    radius      the computed radius of convergence, and a lower bound on it
    expansion   the record of an expansion, from which its values are found
    summation   sums the series of the means, as polynomials or by Padé approximants
    evaluation  the measures at other values of the parameter, from those sums
    checking    compares each such value with a solve
    stability   proves for a large box that no such solve is needed
    result      `Series`, which the user gets
"""

# The ways to sum a series. They stand here so that the command line can list them without loading the analysis.
METHODS = ("auto", "polynomial", "pade")
