"""Solvers that factor the generator. Their cost does not depend on how slowly the chain mixes."""
