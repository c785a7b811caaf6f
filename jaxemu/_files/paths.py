"""Reading text as people save it, and writing files so that a failure leaves the earlier one whole."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import secrets
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from jaxemu._errors import InputError, check_limit

from .encodings import decode

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 2**31
UNFINISHED: set[Path] = set()
"""The scratch files being written, for a process that has to stop at once."""

# A scratch file's name holds the machine and the process that write it, except in release 0.1.0.
_SCRATCH = re.compile(r"\.[0-9a-f]{12}(?:-([0-9a-f]{8})-(\d{1,9}))?\.partial(?:\.[^.]*)?")
# One whose process cannot be asked is abandoned after this long without a write.
_ABANDONED_SECONDS = 3600
_large_folders: set[Path] = set()


def as_path(path: object) -> PathLike:
    """A file's name."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path must be a file's name, not {type(path).__name__}")
    return path


def read_bytes(path: PathLike) -> bytes:
    """A file's contents; a missing, empty or oversized file is an `InputError`."""
    try:
        with open(as_path(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_limit(size, MAX_FILE_BYTES, f"the size of {path} in bytes", "split it")
            data = file.read(-1 if size else MAX_FILE_BYTES + 1)  # A pipe does not know its size.
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    check_limit(len(data), MAX_FILE_BYTES, f"the number of bytes read from {path}", "split it")
    if not data:
        raise InputError(f"{path} is empty")
    return data


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """A text file's contents, whatever its encoding and line endings."""
    return decode(read_bytes(path), path, encoding)


def check_writable(folder: PathLike, what: str) -> None:
    """Refuse, before any work, a folder that takes no new file. Only trying tells, on a network drive."""
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"cannot write {what}: {folder} is read-only or full ({error.strerror}); name another folder"
        ) from error


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path, with the same suffix, that becomes `path` only if the block finishes."""
    target = Path(os.path.realpath(as_path(path)))
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; name a file")
    if os.path.exists(path) and not os.path.isfile(path):
        yield Path(path)  # A pipe or a device cannot be replaced, and has no earlier contents to lose.
        return
    remove_abandoned(target.parent)
    scratch = target.with_name(f".{secrets.token_hex(6)}-{_machine()}-{os.getpid()}.partial{target.suffix}")
    try:
        UNFINISHED.add(scratch)
        scratch.touch(exist_ok=False)
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
        UNFINISHED.discard(scratch)


def remove_abandoned(folder: Path) -> None:
    """Delete the scratch files that killed processes have left in a folder."""
    if folder in _large_folders:
        return
    try:
        names = os.listdir(folder)
    except OSError:
        return
    if len(names) > 1000:  # Listing it at every write would take longer than the writing.
        _large_folders.add(folder)
    for found in filter(None, map(_SCRATCH.fullmatch, names)):
        with contextlib.suppress(OSError):
            if _is_abandoned(path := folder / found[0], found[1], found[2]):
                path.unlink()


def _is_abandoned(path: Path, machine: str | None, process: str | None) -> bool:
    if os.name == "posix" and machine == _machine() and process:
        try:
            os.kill(int(process), 0)  # Signal 0 only asks whether the process exists.
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return path not in UNFINISHED and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS


@functools.cache
def _machine() -> str:
    """Tells apart the machines and the containers that share a folder, each of which numbers its own processes."""
    identity = platform.node()
    with contextlib.suppress(OSError):
        identity += os.readlink("/proc/self/ns/pid")
    return hashlib.sha256(identity.encode()).hexdigest()[:8]
