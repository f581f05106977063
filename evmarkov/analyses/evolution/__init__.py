"""Carry a distribution forward in time: three methods, the choice between them, and the time to absorption."""
