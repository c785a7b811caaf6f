"""Tensor trains: cross approximation, evaluation and third cumulants."""
