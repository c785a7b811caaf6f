"""Benchmarks and the papers' studies. Run `python -m bench --help`."""
