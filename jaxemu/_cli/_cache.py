"""The fixed sample behind a kernel PCA model's statistics takes seconds to draw, so the latest one is kept."""

import contextlib
import hashlib
import zipfile
import zlib

import jax
import numpy as np

from jaxemu import __version__
from jaxemu._errors import InputError
from jaxemu._files.cache import cache_folder
from jaxemu._files.paths import replacing
from jaxemu._model.emulator import Emulator
from jaxemu._model.view import View
from jaxemu._staging.tracing import to_device


def with_kept_draws(model: Emulator, path: str) -> Emulator:
    """A model with the statistics of `model`, which was loaded from `path`."""
    view = View(model)
    if not view.is_sampled:
        return model
    if (folder := cache_folder()) is None:
        return view.with_fixed_draws()[0]
    with zipfile.ZipFile(path) as archive:
        identity = (__version__, jax.__version__, [member.CRC for member in archive.infolist()])
    stem = f"draws-{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}"
    for kept in folder.glob(f"{stem}-*.npy"):
        with contextlib.suppress(Exception):  # A corrupt header fails in any of NumPy's parsers.
            draws = np.load(kept, mmap_mode="r")
            if kept.name == _name(stem, draws):
                return view.with_fixed_draws(to_device(draws))[0]
    sampled, draws = view.with_fixed_draws()
    with contextlib.suppress(OSError, InputError):
        for earlier in folder.glob("draws-*.npy"):
            earlier.unlink()
        with replacing(folder / _name(stem, values := np.ascontiguousarray(draws))) as scratch:
            np.save(scratch, values)
    return sampled


def _name(stem: str, draws: np.ndarray) -> str:
    """It ends in a checksum, so that corrupt draws never become statistics."""
    return f"{stem}-{zlib.crc32(draws.data, zlib.crc32(repr(draws.shape).encode())):08x}.npy"
