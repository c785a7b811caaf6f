"""The fixed sample behind a kernel PCA model's statistics takes seconds to draw, so the latest one is kept."""

import contextlib
import hashlib
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxemu import __version__
from jaxemu._errors import InputError
from jaxemu._files.paths import replacing
from jaxemu._staging.tracing import to_device


def _folder() -> Path | None:
    """That of the compiled code, if it is on this machine."""
    name = jax.config.values["jax_compilation_cache_dir"]
    return Path(name) if name and os.path.isdir(name) else None


def with_kept_draws(model: Any, path: str) -> Any:
    """A model with the statistics of `model`, which was loaded from `path`."""
    if not hasattr(model, "_tabulated"):
        return model
    if (folder := _folder()) is None:
        return model._tabulated()
    with zipfile.ZipFile(path) as archive:
        identity = (__version__, jax.__version__, [member.CRC for member in archive.infolist()])
    kept = Path(folder, f"draws-{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}.npy")
    with contextlib.suppress(OSError, ValueError, EOFError):
        return model._tabulated(to_device(np.load(kept, mmap_mode="r")))
    table = model._tabulated()
    with contextlib.suppress(OSError, InputError):
        for earlier in folder.glob("draws-*.npy"):
            earlier.unlink()
        with replacing(kept) as scratch:
            np.save(scratch, table._draws)
    return table
