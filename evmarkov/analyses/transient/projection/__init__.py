"""Finite state projection: follow only the states that hold probability, and count what is dropped."""
