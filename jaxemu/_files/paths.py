"""Reading text as people save it, and writing files so that a failure leaves the earlier one whole."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxemu._errors import InputError, check_limit

from .encodings import decode

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 2**31
UNFINISHED: set[Path] = set()
"""The scratch files being written, for a process that has to stop at once."""


def as_path(path: Any) -> PathLike:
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


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path, with the same suffix, that becomes `path` only if the block finishes."""
    target = Path(os.path.realpath(as_path(path)))
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; name a file")
    if os.path.exists(path) and not os.path.isfile(path):
        yield Path(path)  # A pipe or a device cannot be replaced, and has no earlier contents to lose.
        return
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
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
