"""A finite-element mesh."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import Names, as_array, as_choice, as_points
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Numbers, Shape
from jaxemu_kernels.geometry.cells import node_shares
from jaxemu_kernels.staging import kernel

from ._base import Domain
from ._region import Cells, Cloud
from ._rounding import centred, exact, rounding

if TYPE_CHECKING:
    from ._points import Points

# Node numbers are stored as floats, and float32 counts exactly up to here.
MAX_NODES = 2**24

_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))
# The reference cells, with their corners in VTK's order.
CORNERS = {
    "segment": ((0,), (1,)),
    "triangle": ((0, 0), (1, 0), (0, 1)),
    "quadrilateral": _SQUARE,
    "tetrahedron": ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "hexahedron": tuple((*corner, level) for level in (0, 1) for corner in _SQUARE),
}
MESHIO_NAMES = dict(zip(CORNERS, ("line", "triangle", "quad", "tetra", "hexahedron"), strict=True))


@saved("domains.mesh")
class Mesh(Domain):
    """`(n, d)` nodes joined into segments, triangles, quadrilaterals, tetrahedra or hexahedra.

    `cells` is `(c, k)`: each row holds a cell's node numbers, counted from 0 and in VTK's order. Curves and
    surfaces may lie in a higher dimension. For mixed cells, or to name their kind, pass a dict such as
    `{"triangle": ..., "quadrilateral": ...}`. Four nodes in 3-D are otherwise told apart by how cells meet.
    `numbers` and `instances` say what a solver calls each node and the part that it lies in. `io.read_mesh` fills
    them in, and `io.write_field` writes them beside the values.

    >>> import jaxemu as je
    >>> mesh = je.domains.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
    >>> round(float(mesh.measure()), 6), list(mesh.cells)
    (1.0, ['triangle'])
    """

    points: jax.Array
    """`(n, d)`."""
    _cells: dict[str, jax.Array]
    _rounding: jax.Array | None
    _names: Names = eqx.field(static=True)
    _numbers: jax.Array | None = None
    """`(2, n)` digits in base `MAX_NODES`, each of which float32 holds exactly."""
    _instances: tuple[tuple[str, int], ...] | None = eqx.field(static=True, default=None)
    """Each name, and how many nodes in a row have it."""

    def __init__(
        self,
        points: Numbers,
        cells: "Numbers | Mapping[str, Numbers]",
        numbers: "Numbers | None" = None,
        instances: Sequence[str] | np.ndarray | None = None,
    ) -> None:
        nodes, self._names = as_points(points, "points", most=MAX_NODES)
        blocks = _blocks(cells, nodes)
        self._numbers, self._instances = _numbering(numbers, instances, len(nodes))
        self.points, self._rounding = to_device(nodes), rounding(nodes)
        self._cells = {kind: to_device(block) for kind, block in blocks.items()}
        weights, folded = _weights(self.points, self._rounding, self._cells)
        if is_traced(weights):
            return
        for kind, flags in jax.device_get(folded).items():
            if flags.any():
                raise InputError(
                    f"cells has a {kind} that folds over itself, in row {flags.argmax()}; list the nodes of a "
                    "face in order around it, and a hexahedron's top face in the order of its bottom face"
                )
        if not jax.device_get(weights).any():
            raise InputError("cells have no length, area or volume; check their kind and node numbers")

    @property
    def dimension(self) -> int:
        """The number of coordinates of a node."""
        return self.points.shape[-1]

    @property
    def cells(self) -> dict[str, np.ndarray]:
        """The node numbers, `(c, k)`, of each kind of cell."""
        return {kind: np.rint(block).astype(int) for kind, block in jax.device_get(self._cells).items()}

    @property
    def weights(self) -> jax.Array:
        """`(n,)`: the integral of each node's shape function. A node that is in no cell has none."""
        return _weights(self.points, self._rounding, self._cells)[0]

    def measure(self) -> jax.Array:
        """The length, area or volume."""
        return self.weights.sum()

    def centres(self) -> "Points":
        """The cells' centroids, in the order of `cells`, each weighted by its cell's length, area or volume.

        A field on them gives one value an element, as many solvers want it.
        """
        from ._points import Points

        shares, parts = on_host(_shares(self.points, self._rounding, self._cells)), []
        nodes = self.points if is_traced(self.points) else exact(self.points, self._rounding)
        xp = namespace(shares, nodes)
        for kind, block in on_host(self._cells).items():
            corners, sizes = xp.asarray(nodes)[block.round().astype(int)], shares[kind].sum(axis=1)
            moment = (shares[kind][:, :, None] * (corners - corners[:, :1])).sum(axis=1)
            parts.append((corners[:, 0] + moment / xp.where(sizes > 0, sizes, 1)[:, None], sizes))
        return Points(*(xp.concatenate(part) for part in zip(*parts, strict=True)))

    def _region(self) -> "Joined":
        return Joined(self)


class Joined(Cloud):
    """The nodes of a mesh."""

    @property
    def cells(self) -> Cells:
        return self.domain.cells

    @property
    def numbering(self) -> tuple[np.ndarray, np.ndarray | None]:
        digits, runs = self.domain._numbers, self.domain._instances
        numbers = (
            super().numbering[0] if digits is None else [MAX_NODES, 1] @ np.asarray(digits).astype(np.int64)
        )
        return numbers, None if runs is None else np.repeat(
            [run[0] for run in runs], [run[1] for run in runs]
        )

    def centres(self) -> Cloud:
        return self.domain.centres()._region()


def lattice_cells(counts: Shape) -> Cells:
    """The segments, quadrilaterals or hexahedra between nodes that are numbered as an array of this shape is."""
    kind = ("segment", "quadrilateral", "hexahedron")[len(counts) - 1]
    index = np.arange(math.prod(counts)).reshape(counts)
    corners = [
        index[tuple(slice(1, None) if step else slice(-1) for step in corner)].ravel()
        for corner in CORNERS[kind]
    ]
    return {kind: np.stack(corners, axis=1)}


@kernel()
def _weights(
    points: jax.Array, lost: jax.Array | None, cells: dict[str, jax.Array]
) -> tuple[jax.Array, dict[str, jax.Array]]:
    offsets, weights, folded = centred(points, lost)[1], jnp.zeros(len(points), points.dtype), {}
    for kind, block in cells.items():
        index = jnp.round(block).astype(jnp.int32)
        shares, folded[kind] = node_shares(offsets[index], CORNERS[kind])
        weights = weights.at[index].add(shares)
    return weights, folded


@kernel()
def _shares(points: jax.Array, lost: jax.Array | None, cells: dict[str, jax.Array]) -> dict[str, jax.Array]:
    offsets = centred(points, lost)[1]
    return {
        kind: node_shares(offsets[jnp.round(block).astype(jnp.int32)], CORNERS[kind])[0]
        for kind, block in cells.items()
    }


def _numbering(
    numbers: "Numbers | None", instances: Sequence[str] | np.ndarray | None, count: int
) -> tuple[jax.Array | None, tuple[tuple[str, int], ...] | None]:
    """As a mesh holds them."""
    values = None if numbers is None else np.asarray(as_array(numbers, "numbers"))
    if values is not None and (values.shape != (count,) or (values % 1).any() or abs(values).max() > 2**48):
        raise InputError(f"numbers must be {count} whole numbers, one a node")
    if instances is not None and np.shape(instances) != (count,):
        raise InputError(f"instances must be {count} names, one a node")
    runs = (
        None
        if instances is None
        else tuple((str(k), len(list(run))) for k, run in itertools.groupby(instances))
    )
    return None if values is None else to_device(np.stack(np.divmod(values, MAX_NODES))), runs


def _blocks(cells: "Numbers | Mapping[str, Numbers]", nodes: Data) -> dict[str, Data]:
    """The checked node numbers of each kind of cell."""
    aliases = {alias: kind for kind, alias in MESHIO_NAMES.items()}
    blocks = {}
    for name, rows in cells.items() if isinstance(cells, Mapping) else [(None, cells)]:
        block = _node_numbers(rows, len(nodes))
        kind = _kind(block, nodes) if name is None else aliases.get(name, name)
        corners = CORNERS[as_choice(kind, "a kind of cell", list(CORNERS))]
        if block.shape[1] != len(corners):
            raise InputError(f"cells of the kind {kind!r} have {len(corners)} nodes, not {block.shape[1]}")
        if len(corners[0]) > nodes.shape[1]:
            raise InputError(f"a {kind} needs {len(corners[0])} coordinates, but points has {nodes.shape[1]}")
        if kind in blocks:
            raise InputError(f"cells names the kind {kind!r} twice; join the two arrays")
        blocks[kind] = block
    if len({len(CORNERS[kind][0]) for kind in blocks}) != 1:
        raise InputError(
            f"cells must hold cells of one dimension, but holds {list(blocks)}; leave out the boundary's cells"
        )
    return dict(sorted(blocks.items()))


def _node_numbers(rows: Numbers, count: int) -> Data:
    block = as_array(rows, "cells")
    if block.ndim != 2 or block.size == 0:
        raise InputError(f"cells must have shape (c, k), one cell a row, but has shape {block.shape}")
    if isinstance(block, np.ndarray):
        missing = (block < 0) | (block >= count) | (block != np.rint(block))
        if missing.any():
            row, column = np.argwhere(missing)[0]
            from_one = block.min() == 1 and block.max() == count
            raise InputError(
                f"cells names a missing node, {block[row, column]:.12g}, in row {row}: the nodes are 0 to "
                f"{count - 1}; " + ("these count from 1, so subtract 1" if from_one else "correct that cell")
            )
    return block


def _kind(block: Data, nodes: Data) -> str:
    kinds = [kind for kind, corners in CORNERS.items() if len(corners) == block.shape[1]]
    if not kinds:
        raise InputError(
            f"cells has {block.shape[1]} nodes a cell, but a cell has 2, 3, 4 or 8; give only the corner nodes"
        )
    if len(kinds) == 1 or nodes.shape[1] < 3:
        return kinds[0]
    if isinstance(block, np.ndarray):
        # Neighbouring tetrahedra share three nodes, and neighbouring quadrilaterals two.
        ordered = np.unique(np.sort(block, axis=1), axis=0)
        for size, kind in ((3, "tetrahedron"), (2, "quadrilateral")):
            sides = np.concatenate([ordered[:, side] for side in itertools.combinations(range(4), size)])
            sides = sides[(np.diff(sides, axis=1) > 0).all(axis=1)]
            if (np.diff(ordered, axis=1) > 0).all() and len(np.unique(sides, axis=0)) < len(sides):
                return kind
        if isinstance(nodes, np.ndarray):
            vertices = nodes[block.astype(int)]
            extents = np.linalg.svd(vertices[:, 1:] - vertices[:, :1], compute_uv=False)
            return "quadrilateral" if (extents[:, 2] <= 0.05 * extents[:, 1]).mean() > 0.5 else "tetrahedron"
    raise InputError("cells of four nodes in 3-D are ambiguous here; pass {'tetrahedron': cells} or the like")
