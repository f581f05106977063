"""The compiler: from a `Model` to a `CompiledChain`, with its states and its operator. Start reading at `driver`."""
