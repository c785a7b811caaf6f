"""One-dimensional laws: their densities, quantiles and estimates."""
