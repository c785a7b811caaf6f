"""The error and the warning that jaxemu raises."""

import sys
import warnings


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it, the cause and the remedy."""


class AccuracyWarning(UserWarning):
    """A fit missed its tolerance. Its `report.converged` is false."""


def check_limit(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a problem past a stated limit. Call this before taking the memory."""
    if size > limit:
        raise InputError(f"{what} is {size:,}, over the limit of {limit:,}; {remedy}")


def warn_accuracy(message: str) -> None:
    """Raise an `AccuracyWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jaxemu", "equinox")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
