"""The limit of a finite chain, and its error."""
