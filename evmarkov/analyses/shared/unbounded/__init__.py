"""Models with unbounded variables: repeating levels, or truncations that grow."""
