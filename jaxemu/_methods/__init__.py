"""One folder a method. Each checks its input, picks sizes, calls kernels and returns a model."""
