"""Power series of the stationary distribution in one parameter: their terms, and what can be read from them."""
