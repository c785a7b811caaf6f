"""Lines and runs of numbers from a file in which text and binary data alternate."""

import re

import numpy as np

from jaxemu._errors import InputError

_LINE = re.compile(rb"\s*([^\r\n]*)(?:\r\n?|\n)?")
_CUT_SHORT = "it has fewer numbers than it declares, so it is cut short"


def parse_numbers(text: str | bytes, kind: str = "f8") -> np.ndarray:
    """The numbers between white space, as float64 or, for a `kind` such as `"i4"`, as int64."""
    return np.array(text.split(), np.float64 if "f" in kind else np.int64)


class Stream:
    """`order` is the byte order of binary numbers, `"<"` or `">"`; while it is `None`, numbers are text."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0
        self.order: str | None = None

    def line(self) -> str:
        """The next line that is not blank, or `""` at the end of the file."""
        found = _LINE.match(self.data, self.position)
        assert found is not None
        self.position = found.end()
        return found[1].decode("latin-1").strip()

    def seek(self, pattern: bytes) -> bool:
        """Move past the next match of `pattern`, if there is one."""
        found = re.compile(pattern).search(self.data, self.position)
        self.position = found.end() if found else self.position
        return found is not None

    def numbers(self, count: int, kind: str) -> np.ndarray:
        """The next `count` numbers, as float64 or int64. `kind`, such as `"i4"`, is their type if binary."""
        count = int(count)
        if self.order is not None:
            return self.records(count, np.dtype(self.order + kind)).astype(float if "f" in kind else np.int64)
        parts, left = [parse_numbers("", kind)], count
        while left > 0:
            # A window at a time, since a list of all the words would take many times the file's size.
            window = self.data[self.position : self.position + min(32 * left + 1024, 2**22)]
            words = window.split(None, left)
            more = self.position + len(window) < len(self.data)
            unused = words.pop() if len(words) > left or (more and words and window[-1:].strip()) else b""
            if not words or b"$" in words[-1]:
                raise InputError(_CUT_SHORT)
            parts.append(np.array(words, parts[0].dtype))
            self.position += len(window) - len(unused)
            left -= len(words)
        return np.concatenate(parts)

    def records(self, count: int, dtype: np.dtype) -> np.ndarray:
        """The next `count` binary values."""
        start, self.position = self.position, self.position + int(count) * dtype.itemsize
        if count < 0 or self.position > len(self.data):
            raise InputError(_CUT_SHORT)
        return np.frombuffer(self.data, dtype, count, start)
