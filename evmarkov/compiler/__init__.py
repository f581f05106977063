"""The compiler: from a `Model` to a `Chain`, with its state space and its kernels."""
