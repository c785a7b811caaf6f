"""Whether to trust a model, judged by runs that it has not seen."""

from ._validate import Validation, validate

__all__ = ["Validation", "validate"]
