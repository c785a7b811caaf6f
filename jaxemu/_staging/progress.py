"""A fit's steps, for whoever is watching. The library itself prints nothing."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_watcher: contextvars.ContextVar[Callable[[str], None] | None] = contextvars.ContextVar(
    "watcher", default=None
)


def step(description: str) -> None:
    """Say that a step begins."""
    if watcher := _watcher.get():
        watcher(description)


@contextlib.contextmanager
def watching(watcher: Callable[[str], None]) -> Iterator[None]:
    """Hand each step to `watcher`."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextlib.contextmanager
def bar() -> Iterator[None]:
    """Count the steps on standard error, if that is a terminal and nobody is watching them yet."""
    from tqdm import tqdm

    if _watcher.get():
        yield
        return
    with tqdm(disable=None, leave=False, bar_format="[{elapsed}] step {n}: {desc}") as counter:

        def watcher(description: str) -> None:
            counter.update()
            counter.set_description_str(description)

        with watching(watcher):
            yield
