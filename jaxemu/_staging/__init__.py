"""Working with and without a JAX trace: array types, a caller's functions, threads and progress."""
