"""Keep compiled code within the number of memory mappings that Linux allows a process."""

import time
from pathlib import Path

import jax

_LIMIT = Path("/proc/sys/vm/max_map_count")
_MAPPINGS = Path("/proc/self/maps")
_SECONDS = 1.0


class CodeSpace:
    """Drops JAX's compiled code when half the mappings are taken.

    A fit that chooses its own sizes may compile for every replication. Each program takes hundreds of mappings,
    of which there are usually 65,530, and the process aborts when they run out.
    """

    def __init__(self) -> None:
        self._checked = time.monotonic()

    def make_room(self) -> None:
        if time.monotonic() - self._checked < _SECONDS:
            return
        try:
            crowded = 2 * _MAPPINGS.read_bytes().count(b"\n") > int(_LIMIT.read_text())
        except OSError:  # Another system, with no such limit.
            crowded = False
        if crowded:
            jax.clear_caches()
        self._checked = time.monotonic()
