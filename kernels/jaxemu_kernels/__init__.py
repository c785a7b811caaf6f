"""The arithmetic behind jaxemu: pure JAX functions, arrays in and arrays out.

This package is internal. Its names may change in any release; use `jaxemu`.
"""
