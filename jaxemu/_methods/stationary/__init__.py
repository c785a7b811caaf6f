"""Random fields that keep all of their variance: by FFT on a grid, and by sequential simulation elsewhere."""

from ._fit import correlated_fields, random_field, with_marginal

__all__ = ["correlated_fields", "random_field", "with_marginal"]
