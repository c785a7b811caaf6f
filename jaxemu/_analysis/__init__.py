"""Answers from any model: how far to trust it, and which inputs matter."""
