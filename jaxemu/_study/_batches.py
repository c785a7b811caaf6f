"""Finished replications: in memory, in a study's folder, and on their way between processes."""

import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._files.paths import PathLike, as_path, check_writable, remove_abandoned, replacing

FORMAT_VERSION = 1

About = dict[str, Any]
"""What a batch's header says of its study, as JSON."""


class Batch(NamedTuple):
    """Some replications' numbers, and their results: each leaf under its path, stacked on a first axis."""

    indices: np.ndarray
    leaves: dict[str, np.ndarray]

    def take(self, rows: np.ndarray | list[int]) -> "Batch":
        return Batch(self.indices[rows], {path: leaf[rows] for path, leaf in self.leaves.items()})

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {path: leaf.shape[1:] for path, leaf in self.leaves.items()}


def numbers(batches: list[Batch]) -> np.ndarray:
    """The replications that the batches hold."""
    return np.concatenate([np.zeros(0, int), *(batch.indices for batch in batches)])


def join(batches: list[Batch]) -> Batch:
    """One batch, in order, with each replication once."""
    indices, rows = np.unique(numbers(batches), return_index=True)
    paths = batches[0].leaves
    return Batch(indices, {path: np.concatenate([b.leaves[path] for b in batches])[rows] for path in paths})


def _write(file: Path | IO[bytes], batch: Batch | None, about: About) -> None:
    leaves = batch.leaves if batch else {}
    types = {path: leaf.dtype.name for path, leaf in leaves.items()}
    header = json.dumps({"version": FORMAT_VERSION, "about": about, "leaves": types})
    arrays: dict[str, Any] = {f"leaf{k}": leaf for k, leaf in enumerate(leaves.values())}
    np.savez(file, header=header, indices=numbers([batch] if batch else []), **arrays)


def _read(file: IO[bytes]) -> tuple[Batch, About]:
    with np.load(file, allow_pickle=False) as archive:
        header, indices = json.loads(archive["header"].item()), archive["indices"]
        if header["version"] > FORMAT_VERSION:
            raise ValueError("a later release of jaxemu wrote it")
        # NumPy's format forgets JAX's own types, such as bfloat16.
        types = enumerate(header["leaves"].items())
        leaves = {path: archive[f"leaf{k}"].view(jnp.dtype(name)) for k, (path, name) in types}
    if indices.ndim != 1 or any(leaf.shape[:1] != indices.shape for leaf in leaves.values()):
        raise ValueError("its arrays disagree in length")
    return Batch(indices, leaves), header["about"]


def _stored(folder: Path) -> Iterator[tuple[Path, Batch, About]]:
    for path in sorted(folder.glob("batch-*-*.npz")):
        try:
            with open(path, "rb") as file:
                batch, about = _read(file)
            about = dict(about)
        except MemoryError:
            raise
        except Exception as error:  # Damage fails in any of the parsers of zip, JSON and NumPy's header.
            raise InputError(f"cannot read {path} ({error}); delete it to run its batch again") from error
        yield path, batch, about


def read_study(path: PathLike) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The numbers of the finished replications in a folder of `replicate`, and their results, without running any.

    Each array of the results is under its place in them: `"['mean']"` for a dictionary's entry, `"[0]"` for a
    tuple's, and `""` for a lone array.
    """
    batches = [batch for _, batch, _ in _stored(Path(as_path(path)))]
    if not batches:
        raise InputError(f"{path} is not a folder with finished replications; pass the out= of replicate")
    if any(batch.shapes != batches[0].shapes for batch in batches):
        raise InputError(f"{path} holds results of different shapes, so of several studies; part them")
    indices, leaves = join(batches)
    return indices, leaves


class Folder:
    """One file a batch, each of which names its study. Processes that share the folder need no locks."""

    def __init__(self, path: PathLike, key: jax.Array, program: str | None) -> None:
        self.path = Path(path)
        identity = [str(jax.random.key_impl(key)), *np.asarray(jax.random.key_data(key)).tolist()]
        precision = jax.dtypes.canonicalize_dtype(np.float64).name
        self._about = {"key": identity, "precision": precision, "program": program}
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"out must be a folder, but {path} cannot be one: {error.strerror}") from error
        remove_abandoned(self.path)

    def check_writable(self) -> None:
        check_writable(self.path, "the results to out")

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"out, {self.path}, holds another study: {reason}; name another folder, or empty it "
            "(jaxemu.io.read_study reads what it holds)"
        )

    def read(self) -> tuple[list[Batch], list[Batch]]:
        """Every batch, and those among them that may not have come from this very program."""
        batches, unverified = [], []
        for path, batch, about in _stored(self.path):
            differing = [name for name, value in self._about.items() if about.get(name) != value]
            if differing and differing[0] != "program":
                raise self.refusal(f"its {differing[0]} differs")
            if batches and batch.shapes != batches[0].shapes:
                raise self.refusal(f"the results in {path.name} differ in shape from the others")
            batches.append(batch)
            if differing or self._about["program"] is None:
                unverified.append(batch)
        return batches, unverified

    def write(self, batch: Batch) -> None:
        with replacing(self.path / f"batch-{batch.indices[0]:09d}-{batch.indices[-1]:09d}.npz") as scratch:
            _write(scratch, batch, self._about)


def exchange(batch: Batch | None, about: About) -> list[tuple[Batch, About]]:
    """What each process passed to this call, in the processes' order. They all wait here for each other."""
    from jax.experimental.multihost_utils import live_devices, process_allgather

    # A collective gives up on a late process, the first one after 30 s. The coordinator waits while that one lives.
    with live_devices(jax.devices()):
        pass
    stream = io.BytesIO()
    _write(stream, batch, about)
    data = np.frombuffer(stream.getbuffer(), np.uint8)
    sizes = (
        process_allgather(np.frombuffer(np.int64(len(data)).tobytes(), np.uint8)).copy().view(np.int64)[:, 0]
    )
    gathered = process_allgather(np.pad(data, (0, sizes.max() - len(data))))
    return [_read(io.BytesIO(row[:size].tobytes())) for row, size in zip(gathered, sizes, strict=True)]
