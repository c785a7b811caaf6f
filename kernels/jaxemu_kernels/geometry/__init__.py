"""Cells, splines and scattered points, and interpolation on them."""
