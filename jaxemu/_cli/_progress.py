"""Progress on standard error, in a terminal and in a log."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from jaxemu._staging import progress

_QUIET_SECONDS = 2.0


@contextlib.contextmanager
def shown() -> Iterator[None]:
    """A line that is rewritten in a terminal. Elsewhere each step gets a line, once the work has taken a while."""
    start, lock, current, written = time.monotonic(), threading.Lock(), "", ""

    def write(description: str = "") -> None:
        nonlocal current, written
        with lock:
            current = description or current
            if (elapsed := time.monotonic() - start) >= _QUIET_SECONDS and current != written:
                written = current
                sys.stderr.write(f"[{elapsed // 60:02.0f}:{int(elapsed % 60):02}] {current}\n")

    # A step that began in the quiet time gets its line when that ends.
    timer = threading.Timer(min(_QUIET_SECONDS, threading.TIMEOUT_MAX), write)
    timer.start()
    try:
        with progress.bar() if sys.stderr.isatty() else progress.watching(write):
            yield
    finally:
        timer.cancel()
