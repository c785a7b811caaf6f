"""From a file's bytes to its text, in whichever encoding Windows or a spreadsheet saved it."""

import codecs
import contextlib
import re
from collections.abc import Iterator

from jaxemu._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (*(f"cp{number}" for number in range(1250, 1257)), "cp932", "gb18030", "cp949", "big5hkscs")
# Signs of units, as in °C, µm and m³, and lone letters. They tell nothing of the language, and mislead a detector.
_SIGNS = re.compile(
    rb"(?<![\x80-\xff])"
    rb"(?:[\x80\xa0\xb0\xb1\xb5\xb7\xd7]|(?<=[ms\d)])[\xb2\xb3]|(?<![a-zA-Z])[\x80-\xff](?![a-zA-Z]))"
    rb"(?![\x80-\xff])"
)
# A header has few words, so another code page must fit them this much better than the Western one.
_MARGIN = 1.5
_EXPORT, _UNPACK = "export the data as CSV", "unpack it first"
# How files begin that people give in place of text, what they are, and what to do.
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": ("an old or encrypted Excel workbook", "save it as .xlsx or CSV"),
    b"MATLAB ": ("a MATLAB file", "only tables are read from those, so save an array of fields as .npy"),
    b"\x89HDF": ("an HDF5 or NetCDF file", _EXPORT),
    b"CDF": ("a NetCDF file", _EXPORT),
    b"PAR1": ("a Parquet file", _EXPORT),
    b"ARROW1": ("a Feather file", _EXPORT),
    b"SQLite format": ("an SQLite database", _EXPORT),
    b"\x93NUMPY": ("a NumPy file", "load it with numpy.load, or give it to jaxemu fit --fields"),
    b"$FL2": ("an SPSS file", _EXPORT),
    b"<stata_dta>": ("a Stata file", _EXPORT),
    b"LASF": ("a LiDAR point cloud", _EXPORT),
    b"%PDF": ("a PDF document", _EXPORT),
    b"PK\x03\x04": ("a workbook or a zip archive", _EXPORT),
    b"\x1f\x8b": ("a gzip archive or one of R's data files", f"{_UNPACK}, or {_EXPORT}"),
    b"\xfd7zXZ": ("an xz archive", _UNPACK),
}


def decode(data: bytes, path: object, encoding: str | None = None) -> str:
    """The text, with every line ending as `\\n`. A byte-order mark overrules `encoding`."""
    try:
        known = encoding is None or "\n".encode(encoding)
    except (LookupError, TypeError, ValueError):
        known = False
    if not known:
        raise InputError(f"encoding must name one, such as 'cp1251' or 'shift_jis', not {encoding!r}")
    for signature, (kind, remedy) in _OTHER_KINDS.items():
        if data.startswith(signature) and (b"\0" in data[:4096] or not signature.isascii()):
            raise InputError(f"{path} is {kind}, not text; {remedy}")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    for candidate in [encoding] if encoding else _candidates(data):
        with contextlib.suppress(UnicodeError):
            text = data.decode(candidate)
            if "\0" not in text:
                # Ctrl-Z is the end-of-file mark of DOS programs.
                return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path} is not text in {encoding or 'a known encoding'}; save it as UTF-8")


def _candidates(data: bytes) -> Iterator[str]:
    """The encodings to try, the likeliest first."""
    head = data[:4096]
    if head.count(0) > len(head) / 4:
        yield "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    elif b"\0" not in data:
        yield "utf-8"
        yield from _code_pages(data)
        yield from ("cp1252", "latin-1")


def _code_pages(data: bytes) -> list[str]:
    """The Windows code pages that suit the words in `data` clearly better than the Western one."""
    first = re.search(rb"[\x80-\xff]", data)
    start = data.rfind(b"\n", 0, first.start() if first else 0) + 1
    lines = _SIGNS.sub(b" ", data[start : start + 2**20]).splitlines()
    sample = b"\n".join(line for line in lines if not line.isascii())
    if not sample:
        return []
    import chardet

    found = chardet.detect_all(sample + b"\n", ignore_threshold=True, include_encodings=_CODE_PAGES)
    fits = {
        codecs.lookup(guess["encoding"]).name: guess["confidence"] for guess in found if guess["encoding"]
    }
    return [name for name, fit in fits.items() if fit > _MARGIN * fits.get("cp1252", 0)]
