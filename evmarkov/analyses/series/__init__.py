"""`series`: the long-run measures as power series in one parameter."""
