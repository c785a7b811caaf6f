"""`replicate`: what to run, what to keep, and what to tell the user."""

import os
import sys
import time
import warnings
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import PathLike
from jaxemu._inputs.checks import as_count, as_key
from jaxemu._staging.tracing import is_traced
from jaxemu._types import Key, PyTree

from ._batches import Batch, Folder, exchange, join, numbers
from ._runners import Compiled, Experiment, Loop

MAX_REPLICATIONS = 10**8
# Without a `batch`, work is saved about this often.
_SECONDS = 2.0
# An experiment that has never worked is given up after this many failures.
_PATIENCE = 20
# The most stored replications that are run again to see whether they came from this experiment.
_PROBES = 16

Runner = Compiled | Loop


class ReplicationError(RuntimeError):
    """Some replications raised.

    `failed` maps their numbers to their messages. `results` stacks the others, whose numbers are `finished`.
    """

    failed: dict[int, str]
    finished: np.ndarray
    results: PyTree


def replicate(
    experiment: Experiment,
    key: Key,
    *,
    num: int,
    batch: int | None = None,
    out: PathLike | None = None,
    progress: bool = True,
) -> PyTree:
    """Run `experiment(jax.random.fold_in(key, i))` for `i` below `num`, and stack the results on a first axis.

    `experiment` returns a pytree of arrays. If JAX can trace it, it is compiled once and spread over all local
    devices; if not, it runs in a plain loop. Processes joined by `jax.distributed` share the work, and each gets
    all the results.

    `out` is a folder that keeps each finished batch, so that the same call resumes after a kill and a larger
    `num` extends the study. `batch` is the most replications in flight, and so the most that a kill can lose; by
    default it is what fits in memory and takes about two seconds. `progress` shows a bar on standard error.

    A `RuntimeWarning` names the replications that returned NaN. If some raise, the others are finished first, and
    the `ReplicationError` that follows holds their results.

    >>> import jax, jaxemu as je
    >>> def experiment(key):
    ...     return {"mean": jax.random.normal(key, (100,)).mean()}
    >>> je.replicate(experiment, jax.random.key(0), num=50, progress=False)["mean"].shape
    (50,)
    """
    if not callable(experiment):
        raise InputError(f"experiment must be a function of one key, not {type(experiment).__name__}")
    if not isinstance(out, str | os.PathLike | None) or out == "":
        raise InputError(f"out must be the path of a folder, not {out!r}")
    key, num = as_key(key), as_count(num, "num")
    batch = None if batch is None else as_count(batch, "batch")
    check_limit(num, MAX_REPLICATIONS, "num", "let each replication do more of the work")

    try:
        # A new function each time, since JAX would reuse the trace of an experiment whose globals have changed.
        traced = jax.make_jaxpr(lambda key: experiment(key), return_shape=True)(key)
    except Exception:
        # If the fault is the experiment's own, the loop meets it again.
        traced = None
    if is_traced(key, results=True) or (traced and is_traced(traced[0].consts)):
        if out is not None:
            raise InputError("out cannot be written under jit, vmap or grad; leave it out")
        return jax.lax.map(
            lambda i: experiment(jax.random.fold_in(key, i)), jnp.arange(num), batch_size=batch
        )

    runner = Compiled(*traced, key, wanted=min(batch or num, num)) if traced else Loop(experiment, key)
    folder = None if out is None else Folder(out, key, runner.program)
    study = _Study(runner, folder, num)
    study.run(_share(study.batches, num), batch, progress)
    if jax.process_count() > 1:
        study.gather()
    return study.results()


def _share(batches: list[Batch], num: int) -> np.ndarray:
    """This process's part of the replications that no process has."""
    done = numbers(batches)
    if jax.process_count() > 1:
        done = numbers([theirs for theirs, _ in exchange(Batch(done, {}), {})])
    missing = np.ones(num, bool)
    missing[done] = False
    return np.flatnonzero(missing)[jax.process_index() :: jax.process_count()]


class _Study:
    """The finished and the failed replications of one call."""

    def __init__(self, runner: Runner, folder: Folder | None, num: int) -> None:
        self.runner, self.folder, self.num = runner, folder, num
        self.batches: list[Batch] = []
        self.failed: dict[int, str] = {}
        self._cause: Exception | None = None
        self._shapes: dict[str, tuple[int, ...]] | None = None
        if folder is not None:
            stored, unverified = folder.read()
            if np.count_nonzero(np.unique(numbers(stored)) < num) < num:
                folder.check_writable()
            if unverified:
                self._verify(folder, join(unverified[:_PROBES]))
            self.batches = [batch.take(batch.indices < num) for batch in stored if batch.indices[0] < num]
            self._shapes = stored[0].shapes if stored else None

    def _verify(self, folder: Folder, stored: Batch) -> None:
        """Judge the experiment by its results, so that one whose bug was mended can still resume."""
        for row in _rows_to_rerun(stored):
            old = stored.take([row])
            try:
                new = self.runner(old.indices)
            except Exception as error:
                raise folder.refusal(f"its replication {old.indices[0]} now raises {error!r}") from error
            if new.shapes != old.shapes:
                raise folder.refusal(f"its results have shapes {old.shapes}, not {new.shapes}")
            if not all(_agree(leaf, row, new.leaves[path][0]) for path, leaf in stored.leaves.items()):
                raise folder.refusal(f"its replication {old.indices[0]} now gives another result")

    def run(self, todo: np.ndarray, batch: int | None, progress: bool) -> None:
        from tqdm import tqdm

        if len(todo) and isinstance(self.runner, Compiled):
            _ = self.runner.executable  # A failure to compile is no replication's fault.
        done = len(numbers(self.batches)) // jax.process_count()
        bar = tqdm(
            desc=self.runner.label,
            total=done + len(todo),
            initial=done,
            unit="",
            disable=not progress or jax.process_index() > 0,
            mininterval=0.2 if sys.stderr and sys.stderr.isatty() else 5,
        )
        pending: list[Batch] = []
        start, size, unsaved, saved_at = 0, self.runner.least, 0, time.monotonic()
        try:
            while start < len(todo) and (self._shapes or len(self.failed) < _PATIENCE):
                indices = todo[start : start + min(batch - unsaved if batch else size, self.runner.most)]
                began = time.monotonic()
                self._attempt(indices, pending)
                now = time.monotonic()
                start, unsaved = start + len(indices), unsaved + len(indices)
                rounds = int(min(_SECONDS / (now - began + 1e-9), 8) * len(indices) / self.runner.least)
                size = max(rounds, 1) * self.runner.least
                if unsaved == batch or (not batch and now - saved_at > _SECONDS / 2):
                    self._keep(pending)
                    unsaved, saved_at = 0, now
                bar.update(len(indices))
        finally:
            bar.close()
            self._keep(pending)

    def _attempt(self, indices: np.ndarray, pending: list[Batch]) -> None:
        try:
            batch = self.runner(indices)
            self._shapes = self._shapes or batch.shapes
            if batch.shapes != self._shapes:
                raise InputError(f"experiment returned shapes {batch.shapes} after {self._shapes}; pad them")
            pending.append(batch)
        except Exception as error:
            if len(indices) == 1:
                self.failed[indices.item()] = f"{type(error).__name__}: {error}"
                self._cause = self._cause or error
            else:
                for half in np.array_split(indices, 2):
                    self._attempt(half, pending)

    def _keep(self, pending: list[Batch]) -> None:
        if pending:
            self.batches.append(join(pending))
            pending.clear()
            if self.folder is not None:
                self.folder.write(self.batches[-1])

    def gather(self) -> None:
        """Take in the other processes' results and failures."""
        everyone = exchange(
            join(self.batches) if self.batches else None, {"failed": list(self.failed.items())}
        )
        self.batches = [batch for batch, _ in everyone if len(batch.indices)]
        self.failed = dict(sorted((index, text) for _, about in everyone for index, text in about["failed"]))
        if self.batches and self.runner.structure is None:
            self.runner(self.batches[0].indices[:1])  # Only a run shows what holds the leaves.

    def results(self) -> PyTree:
        finished, results = np.zeros(0, int), None
        if self.batches:
            finished, leaves = join(self.batches)
            self.batches.clear()
            results = jax.tree.unflatten(self.runner.structure, jax.device_put(list(leaves.values())))
            undefined = np.zeros(len(finished), bool)
            for leaf in filter(_is_inexact, leaves.values()):
                undefined |= np.isnan(leaf).any(axis=tuple(range(1, leaf.ndim)))
            if undefined.any():
                message = f"{undefined.sum()} of {self.num} replications returned NaN: {_listed(finished[undefined])}"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        if not self.failed:
            return results
        first = min(self.failed)
        kept = f"The {len(finished)} that finished are in this error's results" + (
            f", and in {self.folder.path}" if self.folder else ""
        )
        error = ReplicationError(
            f"{len(self.failed)} of {self.num} replications raised: {_listed(self.failed)}. "
            f"{kept if len(finished) else 'None finished'}. Replication {first}, with key "
            f"jax.random.fold_in(key, {first}), raised {self.failed[first]}"
        )
        error.failed, error.finished, error.results = self.failed, finished, results
        raise error from self._cause


def _is_inexact(leaf: np.ndarray) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _rows_to_rerun(stored: Batch) -> list[int]:
    """The first replication, and for each flag, count or round number the first that gives it another value.

    Such an entry may agree by chance, as a loss that is mostly zero does. If there are no others, many are rerun.
    """
    rows, precise = {0}, False
    for leaf in stored.leaves.values():
        entries = leaf.reshape(len(leaf), -1)
        is_round = np.nan_to_num(np.abs(entries[0]).astype(float), posinf=0) % 2**-8 == 0
        rows.update((entries[:, is_round] != entries[:1, is_round]).argmax(axis=0).tolist())
        precise = precise or not is_round.all()
    return sorted(rows if precise else range(len(stored.indices)))[:_PROBES]


def _agree(stored: np.ndarray, row: int, new: np.ndarray) -> bool:
    """Whether `new` is `stored[row]`, but for the rounding that another device or batch size brings.

    Each entry is judged by its own size, or by its usual size in the study where it happens to lie near zero.
    """
    if not _is_inexact(stored):
        return np.array_equal(stored[row], new)
    rounding, values = (
        float(jnp.finfo(stored.dtype).eps) ** 0.5,
        stored[np.r_[row, : min(len(stored), _PROBES)]],
    )
    sizes = np.nan_to_num(np.abs(values).astype(float), posinf=0)
    scale = np.maximum(sizes[0], np.quantile(sizes[1:], 0.5, axis=0, method="lower"))
    old, new = values[0].astype(complex), new.astype(complex)
    return np.allclose(old, new, rtol=0, atol=rounding * scale, equal_nan=True)


def _listed(indices: Iterable[int]) -> str:
    shown = [str(index) for index, _ in zip(indices, range(101), strict=False)]
    return ", ".join(shown[:100]) + (", ..." if len(shown) > 100 else "")
