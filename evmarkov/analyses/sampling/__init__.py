"""Sample paths of a model, and estimates from them."""
