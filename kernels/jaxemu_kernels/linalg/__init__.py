"""Eigenproblems and the conditioning of normal vectors."""
