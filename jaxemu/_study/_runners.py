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
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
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
_executables: dict[tuple[str, int], jax.stages.Compiled] = {}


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
    """Runs from 1 to `most` replications a call. `least` keep every device busy.

    Each device goes through blocks of `lanes` replications, vectorised within a block, and skips empty blocks.
    """

    label = "replications"

    def __init__(self, jaxpr: ClosedJaxpr, shapes: PyTree, key: jax.Array, *, wanted: int) -> None:
        leaves, self.structure = _flatten(shapes)
        _check_numbers(leaves)
        self._paths, self._key = list(leaves), key
        self._run = functools.partial(_run_blocks, jaxpr_as_fun(jaxpr), list(leaves.values()))
        self._devices, self._result_bytes = jax.local_devices(), sum(map(_bytes, leaves.values())) + 1
        equations = list(programs.equations(jaxpr))
        primitives = {equation.primitive.name for equation in equations}
        callbacks = {name for name in primitives if "callback" in name or name == "debug_print"}
        # Under vmap a callback may not work, and other generators give other numbers.
        alone = callbacks or "threefry" not in str(jax.random.key_impl(key))
        self._most_lanes = 1 if alone else _power_of_two(wanted // len(self._devices))

        # The sum of all intermediate arrays is a first guess at a replication's memory, and often far too much.
        need = 1 + sum(_bytes(variable.aval) for equation in equations for variable in equation.outvars)
        if on_cpu():
            # vmap runs both branches of a cond, and a while loop until its slowest lane ends.
            fitting = 1 if primitives & {"cond", "while"} else min(max(_CACHE_BYTES // need, 1), 256)
            self._memory, self._lanes = None, min(fitting, self._most_lanes)
        else:
            self._memory = _free_bytes(self._devices) // 2
            self._lanes = min(_power_of_two(self._memory // need), self._most_lanes)

        self._lowered = functools.cache(self._lower)
        digest = hashlib.sha256(self._lowered(self._lanes).as_text().encode())
        for constant in (*jaxpr.consts, *programs.inner_constants(jaxpr)):
            digest.update(programs.as_bytes(constant))
        # The text does not show what a callback does.
        self._name = None if callbacks else digest.hexdigest()
        self.program = None if callbacks - {"debug_callback", "debug_print"} else digest.hexdigest()

    @property
    def least(self) -> int:
        return len(self._devices) * self._lanes

    @property
    def most(self) -> int:
        return self.least * self._blocks(self._lanes)

    def _blocks(self, lanes: int) -> int:
        return min(max(_RESULT_BYTES // (lanes * self._result_bytes), 1), _BLOCKS)

    def _lower(self, lanes: int) -> jax.stages.Lowered:
        run = self._run
        if len(self._devices) > 1:
            split = PartitionSpec("replications")
            mesh = Mesh(np.array(self._devices), ("replications",))
            run = jax.shard_map(
                run, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
            )
        indices = np.zeros((len(self._devices) * self._blocks(lanes), lanes), np.int32)
        return jax.jit(run).lower(self._key, indices)

    def _compile(self, lanes: int) -> jax.stages.Compiled:
        """Kept by the program's text: the same function may since have come to read other globals."""
        if self._name is None:
            return self._lowered(lanes).compile()
        if (self._name, lanes) not in _executables:
            if len(_executables) >= _KEPT_EXECUTABLES:
                del _executables[next(iter(_executables))]
            _executables[self._name, lanes] = self._lowered(lanes).compile()
        return _executables[self._name, lanes]

    @functools.cached_property
    def executable(self) -> jax.stages.Compiled:
        """Off the CPU this also sets the lanes: as many as fit in memory, by the compiler's own account."""
        compiled, most = self._compile(self._lanes), self._most_lanes
        while self._memory is not None and (used := _working_bytes(compiled)):
            lanes = min(_power_of_two(self._lanes * self._memory // used), most)
            if lanes == self._lanes:
                break
            if lanes < self._lanes:  # Memory need not be proportional to the lanes, so never go back up.
                most = lanes
            self._lanes, compiled = lanes, self._compile(lanes)
        return compiled

    def __call__(self, indices: np.ndarray) -> Batch:
        executable, devices, lanes = self.executable, len(self._devices), self._lanes
        turn, device = np.divmod(np.arange(len(indices)), devices)
        slots = device * self._blocks(lanes) * lanes + turn
        padded = np.full(self.most, -1, np.int32)
        padded[slots] = indices
        leaves = jax.device_get(executable(self._key, padded.reshape(-1, lanes)))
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


def _power_of_two(count: int) -> int:
    """The largest that is at most `count`, or 1."""
    return 1 << (max(count, 1).bit_length() - 1)


def _free_bytes(devices: list[jax.Device]) -> int:  # pyright: ignore[reportInvalidTypeForm]
    """On the fullest device."""
    reports = [device.memory_stats() or {} for device in devices]
    return min(report.get("bytes_limit", _DEVICE_BYTES) - report.get("bytes_in_use", 0) for report in reports)


def _working_bytes(compiled: jax.stages.Compiled) -> int:
    """What one call takes on each device, or zero if the compiler does not say."""
    analysis = compiled.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes if analysis else 0
