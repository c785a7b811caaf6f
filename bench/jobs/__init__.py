"""One module a job. Each has `run(setting)`, which yields rows, and a one-line docstring."""
