"""A folder that keeps compiled code from one process to the next, within a limit on its size."""

import atexit
import contextlib
import glob
import os
import re
import sys
import warnings
from pathlib import Path
from typing import TextIO

from jaxemu._errors import InputError

from .paths import PathLike, check_writable

MAX_CACHE_BYTES = 2**30
# JAX warns of an entry that it cannot read or write, and goes on without it.
_FAILURE = r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'"


def keep_compiled_code(folder: PathLike | None = None, *, limit: int = MAX_CACHE_BYTES) -> Path | None:
    """Have JAX keep what it compiles in `folder`, and give the folder; `None` if none can be written.

    The default is `jaxemu` in the user's cache folder. The entries that have lain unused the longest are deleted
    until `limit` bytes are left, now and when Python exits. An entry that cannot be read is compiled anew and
    replaced. If JAX has been given a folder already, and `folder` is `None`, it stays, at any size.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    _replace_unreadable_entries()
    if folder is None and jax.config.values["jax_compilation_cache_dir"] is not None:
        return cache_folder()
    try:
        path = Path(folder or _default_folder()).absolute()
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        check_writable(path, str(path))
    except (OSError, RuntimeError, InputError):  # The cache only saves time, so do without it.
        return None
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _trim(path, limit)
    atexit.unregister(_trim)
    atexit.register(_trim, path, limit)
    return path


def cache_folder() -> Path | None:
    """Where JAX keeps compiled code, if it does so on this machine."""
    import jax

    name = jax.config.values["jax_compilation_cache_dir"]
    return Path(name) if name and os.path.isdir(name) else None


def _default_folder() -> Path:
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(base, "jaxemu")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxemu"


def _trim(folder: Path, limit: int) -> None:
    """JAX's own limit would list the whole folder at every write, and fails on entries written without it."""
    entries = []
    for path in (
        *folder.glob("*-cache"),
        *folder.glob("draws-*.npy"),
    ):  # Nothing else there is ours to delete.
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


class _Repair:
    """Stands before `warnings.showwarning`, and deletes the entries of a function that JAX has warned of.

    JAX never overwrites an entry, so one that a kill or a full disk cut short would fail for ever. It warns before
    it compiles, so the same run fills the gap.
    """

    def __init__(self) -> None:
        self._show = warnings.showwarning

    def __call__(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if (found := re.match(_FAILURE, str(message))) is None:
            self._show(message, category, filename, lineno, file, line)
        elif folder := cache_folder():
            for path in folder.glob(f"{glob.escape(found[1])}-*-cache"):
                with contextlib.suppress(OSError):
                    path.unlink()


def _replace_unreadable_entries() -> None:
    warnings.filterwarnings("always", _FAILURE)
    if not isinstance(warnings.showwarning, _Repair):
        warnings.showwarning = _Repair()
