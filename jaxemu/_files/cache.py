"""A folder that keeps compiled code from one process to the next, within a limit on its size."""

import atexit
import contextlib
import glob
import numbers
import os
import re
import sys
import warnings
from pathlib import Path
from typing import TextIO

from jaxemu._errors import InputError

from .paths import PathLike, as_path, check_writable

MAX_CACHE_BYTES = 2**30
# JAX's entries and the command's draws. Nothing else in the folder is ours to delete.
_ENTRY = r".*-[0-9a-f]{64}-cache|draws-[0-9a-f]{32}-[0-9a-f]{8}\.npy"
# JAX warns of an entry that it cannot read or write, and goes on without it.
_FAILURE = r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'"


def keep_compiled_code(folder: PathLike | None = None, *, limit: int = MAX_CACHE_BYTES) -> Path | None:
    """Keep what JAX compiles from now on in a folder, so that later processes load it. The command does the same.

    It applies to all JAX code in the process. An entry that cannot be read is compiled anew and replaced.

    Args:
        folder: By default the command's own, `jaxemu` in your cache folder. If JAX has been given a folder
            already, the default is to leave that as it is, at any size. JAX runs the code that it finds there,
            so name a folder that only you can write to.
        limit: The entries that have lain unused the longest are deleted until this many bytes are left, now
            and when Python exits.

    Returns:
        The folder, or `None` if the default one cannot be written.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if isinstance(limit, bool) or not isinstance(limit, numbers.Real) or not limit >= 0:
        raise InputError(f"limit must be a number of bytes, zero or more, not {limit!r}")
    _replace_unreadable_entries()
    if folder is not None:
        path = _made(Path(os.path.expanduser(as_path(folder))))
    elif jax.config.values["jax_compilation_cache_dir"] is not None:
        return cache_folder()
    else:
        try:
            path = _made(_default_folder())
        except (RuntimeError, InputError):  # The cache only saves time, so do without it.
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


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise InputError(
            f"cannot keep compiled code in {folder}: {error.strerror}; name another folder"
        ) from error
    check_writable(folder, "compiled code")
    return folder.absolute()


def _default_folder() -> Path:
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(base, "jaxemu")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxemu"


def _trim(folder: Path, limit: int) -> None:
    """JAX's own limit would list the whole folder at every write, and fails on entries written without it."""
    entries = []
    for path in filter(lambda path: re.fullmatch(_ENTRY, path.name), folder.glob("*")):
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
