"""Accuracy studies, each run as `python -m bench.studies.NAME [--quick]`."""
