"""Progress on standard error, in a terminal and in a log."""

import contextlib
import sys
import time
from collections.abc import Iterator

from jaxemu._staging import progress

_QUIET_SECONDS = 2.0


@contextlib.contextmanager
def shown() -> Iterator[None]:
    """A line that is rewritten in a terminal. Elsewhere each step gets a line, once the work has taken a while."""
    start, last = time.monotonic(), None

    def write(description: str) -> None:
        nonlocal last
        if (elapsed := time.monotonic() - start) > _QUIET_SECONDS and description != last:
            last = description
            print(
                f"[{elapsed // 60:02.0f}:{int(elapsed % 60):02}] {description}", file=sys.stderr, flush=True
            )

    with progress.bar() if sys.stderr.isatty() else progress.watching(write):
        yield
