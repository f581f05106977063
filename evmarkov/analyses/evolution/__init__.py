"""Carry a distribution forward in time: three methods, and the choice between them."""
