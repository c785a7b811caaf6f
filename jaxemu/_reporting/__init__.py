"""`report`: one page on any model, for a reader who has only that page."""

from ._call import report
from ._page import Page

__all__ = ["Page", "report"]
