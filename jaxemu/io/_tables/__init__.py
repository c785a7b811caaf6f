"""Tables, from text files, workbooks, well logs and MATLAB files."""

from .columns import Column, Parsed
from .read import parse_table, read_table

__all__ = ["Column", "Parsed", "parse_table", "read_table"]
