"""Correlation functions, their matrices, and kriging."""
