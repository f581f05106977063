"""The limiting distribution of a finite chain, and its error."""
