"""The two ways to run replications: compiled and sharded over the local devices, or in a plain loop."""

import functools
import hashlib
import math
import time
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec

from jaxemu._errors import InputError
from jaxemu._staging import programs
from jaxemu._types import PyTree
from jaxemu_kernels.staging import code_space, on_cpu

from ._batches import Batch

Experiment = Callable[[jax.Array], PyTree]
Leaf = jax.Array | np.ndarray | jax.ShapeDtypeStruct

# A CPU gains from `vmap` only while a block of replications stays in its cache.
_CACHE_BYTES = 2**22
# For a device that does not report its memory.
_DEVICE_BYTES = 2**32
# The most blocks, and the most bytes of results, that one device takes in a call.
_BLOCKS = 64
_RESULT_BYTES = 2**24
_KEPT_EXECUTABLES = 8
_executables: dict[str, jax.stages.Compiled] = {}


def _flatten(result: PyTree) -> tuple[dict[str, Leaf], PyTree]:
    leaves, structure = jax.tree.flatten_with_path(result)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}, structure


def _check_numbers(leaves: Mapping[str, Leaf]) -> None:
    if not leaves:
        raise InputError("experiment returned no arrays; return the numbers to keep")
    for path, leaf in leaves.items():
        if not (jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool):
            raise InputError(f"experiment must return numbers, but result{path} has type {leaf.dtype}")


class Loop:
    """Runs an experiment that cannot be traced, one replication at a time."""

    label = "replications, in a plain loop"
    program = None
    least = most = 1

    def __init__(self, experiment: Experiment, key: jax.Array) -> None:
        self._experiment, self._key = experiment, key
        self._checked = time.monotonic()
        self.structure: PyTree = None

    def __call__(self, indices: np.ndarray) -> Batch:
        if time.monotonic() - self._checked > 1:  # The experiment's own code may compile every time.
            code_space.make_room()
            self._checked = time.monotonic()
        leaves, structure = _flatten(self._experiment(jax.random.fold_in(self._key, indices.item())))
        leaves = {
            path: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for path, leaf in leaves.items()
        }
        _check_numbers(leaves)
        if self.structure is None:
            self.structure = structure
        if structure != self.structure:
            raise InputError(f"experiment returned {structure} after {self.structure}; keep to one structure")
        return Batch(indices, {path: np.array(leaf)[None] for path, leaf in leaves.items()})


class Compiled:
    """Runs from 1 to `most` replications a call, with one compilation. `least` keep every device busy.

    Each device goes through blocks of `lanes` replications, vectorised within a block, and skips empty blocks.
    """

    label = "replications"

    def __init__(self, jaxpr: ClosedJaxpr, shapes: PyTree, key: jax.Array, *, wanted: int) -> None:
        leaves, self.structure = _flatten(shapes)
        _check_numbers(leaves)
        self._paths, self._key = list(leaves), key
        devices, equations = jax.local_devices(), list(programs.equations(jaxpr))
        primitives = {equation.primitive.name for equation in equations}
        callbacks = {name for name in primitives if "callback" in name or name == "debug_print"}
        # Under vmap a callback may not work, and other generators give other numbers.
        lanes = (
            1
            if callbacks or "threefry" not in str(jax.random.key_impl(key))
            else _lanes(equations, devices[0])
        )
        lanes = min(lanes, 1 << (max(wanted // len(devices), 1).bit_length() - 1))
        blocks = min(max(_RESULT_BYTES // (lanes * (sum(map(_bytes, leaves.values())) + 1)), 1), _BLOCKS)
        self._shape = len(devices), blocks, lanes
        self.least, self.most = len(devices) * lanes, math.prod(self._shape)

        run = functools.partial(_run_blocks, jaxpr_as_fun(jaxpr), list(leaves.values()))
        if len(devices) > 1:
            split = PartitionSpec("replications")
            mesh = Mesh(np.array(devices), ("replications",))
            run = jax.shard_map(
                run, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
            )
        self._lowered = jax.jit(run).lower(key, np.zeros((len(devices) * blocks, lanes), np.int32))
        digest = hashlib.sha256(self._lowered.as_text().encode())
        for constant in (*jaxpr.consts, *programs.inner_constants(jaxpr)):
            digest.update(programs.as_bytes(constant))
        # The text does not show what a callback does.
        self._name = None if callbacks else digest.hexdigest()
        self.program = None if callbacks - {"debug_callback", "debug_print"} else digest.hexdigest()

    @functools.cached_property
    def executable(self) -> jax.stages.Compiled:
        """Kept by the program's text: the same function may since have come to read other globals."""
        if self._name is None:
            return self._lowered.compile()
        if self._name not in _executables:
            if len(_executables) >= _KEPT_EXECUTABLES:
                del _executables[next(iter(_executables))]
            _executables[self._name] = self._lowered.compile()
        return _executables[self._name]

    def __call__(self, indices: np.ndarray) -> Batch:
        devices, blocks, lanes = self._shape
        turn, device = np.divmod(np.arange(len(indices)), devices)
        slots = device * blocks * lanes + turn
        padded = np.full(self.most, -1, np.int32)
        padded[slots] = indices
        leaves = jax.device_get(self.executable(self._key, padded.reshape(-1, lanes)))
        return Batch(indices, {path: leaf[slots] for path, leaf in zip(self._paths, leaves, strict=True)})


def _run_blocks(
    experiment: Experiment, leaves: list[Leaf], key: jax.Array, indices: jax.Array
) -> list[jax.Array]:
    lanes = indices.shape[1]

    def one(index: jax.Array) -> list[jax.Array]:
        return [jnp.asarray(leaf) for leaf in experiment(jax.random.fold_in(key, index))]

    def full(block: jax.Array) -> list[jax.Array]:
        if lanes == 1:
            return [leaf[None] for leaf in one(block[0])]
        return jax.vmap(one)(jnp.where(block < 0, block[0], block))

    def empty(_: jax.Array) -> list[jax.Array]:
        return [jnp.zeros((lanes, *leaf.shape), leaf.dtype) for leaf in leaves]

    results = lax.map(lambda block: lax.cond(block[0] < 0, empty, full, block), indices)
    return [leaf.reshape(indices.size, *leaf.shape[2:]) for leaf in results]


def _bytes(array: object) -> int:
    """Zero for what is no array, such as the token of an effect."""
    dtype = getattr(array, "dtype", None)
    return 0 if dtype is None else math.prod(getattr(array, "shape", ())) * dtype.itemsize


def _lanes(equations: list[JaxprEqn], device: jax.Device) -> int:  # pyright: ignore[reportInvalidTypeForm]
    """How many replications to vectorise. The sum of all intermediate arrays bounds the memory of one."""
    need = 1 + sum(_bytes(variable.aval) for equation in equations for variable in equation.outvars)
    if not on_cpu():
        return max((device.memory_stats() or {}).get("bytes_limit", _DEVICE_BYTES) // (2 * need), 1)
    # vmap runs both branches of a cond, and a while loop until its slowest lane ends.
    branches = any(equation.primitive.name in ("cond", "while") for equation in equations)
    return 1 if branches else min(max(_CACHE_BYTES // need, 1), 256)
