"""Reading text as people save it, and writing files so that a failure leaves the earlier one whole."""

import codecs
import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 2**31

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    """A file's contents; a missing, empty or oversized file is an `InputError`."""
    try:
        size = os.stat(path).st_size
        if size > MAX_FILE_BYTES:
            raise InputError(f"{path} has {size:,} bytes, over the limit of {MAX_FILE_BYTES:,}; split it")
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if not data:
        raise InputError(f"{path} is empty")
    return data


def decode(data: bytes, path: PathLike) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or the Western Windows code page, with every line ending as `\\n`.

    Another code page gives the right numbers, but the wrong letters outside ASCII.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        with contextlib.suppress(UnicodeDecodeError):
            text = data.decode(candidate)
            if "\0" not in text:
                # Ctrl-Z is the end-of-file mark of DOS programs.
                return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path} is not text in a known encoding; save it as UTF-8")


def read_text(path: PathLike) -> str:
    """A text file's contents, whatever its encoding and line endings."""
    return decode(read_bytes(path), path)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path, with the same suffix, that becomes `path` only if the block finishes."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; name a file")
    if os.path.exists(path) and not os.path.isfile(path):
        yield Path(path)  # A pipe or a device cannot be replaced, and has no earlier contents to lose.
        return
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
    try:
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
