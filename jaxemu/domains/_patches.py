"""A shape of one or more NURBS patches."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_points
from jaxemu._inputs.columns import Columns
from jaxemu._staging.tracing import Data, namespace, on_host, to_device
from jaxemu._types import Numbers, Shape
from jaxemu_kernels.staging import kernel

from ._base import Domain
from ._mesh import Mesh, lattice_cells
from ._nurbs import Nurbs
from ._quadrature import line_rule, tensor_rule, unit_probes
from ._region import PICTURE_POINTS, PROBES, Breaks, Chart, Frame, Region, like

AnyDomain = Domain | tuple[Nurbs, ...]
"""A domain as a model holds it."""


def region_of(domain: object) -> Region:
    """Check a caller's domain, which may be a list of patches."""
    if isinstance(domain, Domain):
        return domain._region()
    if not (isinstance(domain, list | tuple) and domain and all(isinstance(part, Nurbs) for part in domain)):
        raise InputError(
            "domain must be a Grid, Mesh, Points, Box or Nurbs of jaxemu.domains, or a list of Nurbs, not "
            f"{type(domain).__name__}; for an array of points pass jaxemu.domains.Points(points)"
        )
    if len({(len(patch.knots), patch.control_points.shape[-1]) for patch in domain}) > 1:
        raise InputError("domain has patches of different dimensions; give only curves, surfaces or solids")
    return Patches(tuple(domain))


class Atlas(Chart):
    """The chart of some patches. With several, a first parameter is added, whose equal spans select the patch."""

    patches: tuple[Nurbs, ...]
    curved: ClassVar[bool] = True

    @property
    def parts(self) -> int:
        return len(self.patches)

    @property
    def breaks(self) -> Breaks:  # pyright: ignore[reportIncompatibleVariableOverride]
        directions = zip(*(patch._breaks for patch in self.patches), strict=True)
        if self.parts == 1:
            return self.patches[0]._breaks
        # Knots that differ only by rounding are one.
        shared = [tuple(sorted({round(end, 12) for ends in rows for end in ends})) for rows in directions]
        return tuple(np.linspace(0, 1, self.parts + 1).tolist()), *shared

    def _selected(self, method: str, u: jax.Array) -> jax.Array:
        if self.parts == 1:
            return getattr(self.patches[0], method)(u)
        return _select(
            self.patches, method, u[:, 1:], jnp.minimum(jnp.floor(u[:, 0] * self.parts), self.parts - 1)
        )

    def points(self, u: jax.Array) -> jax.Array:
        return self._selected("_points", u)

    def density(self, u: jax.Array) -> jax.Array:
        return self._selected("_density", u) * self.parts


class Patches(Region):
    """A caller's `x` holds parameters, and with several patches then the patch's number."""

    parametric = True

    def __init__(self, patches: tuple[Nurbs, ...]) -> None:
        self.patches, self._several = patches, len(patches) > 1
        self.domain = patches if self._several else patches[0]

    @property
    def dimension(self) -> int:
        return self.patches[0].control_points.shape[-1]

    @property
    def rank(self) -> int:
        return len(self.patches[0].knots)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"u{i + 1}" for i in range(self.rank)) + ("patch",) * self._several

    @property
    def bounds(self) -> None:
        return None

    def _find_frame(self) -> Frame:
        nets = [on_host(patch.control_points).reshape(-1, self.dimension) for patch in self.patches]
        hull = namespace(nets).concatenate(nets)
        return Frame(np.zeros(self.dimension), hull.min(axis=0), hull.max(axis=0))

    def _parameters(self, x: Numbers, name: str) -> tuple[jax.Array, jax.Array]:
        """The checked `(n, m)` parameters and `(n,)` numbers of points on several patches."""
        rows, count = as_points(x, name)[0], len(self.patches)
        if rows.shape[1] != self.rank + 1:
            raise InputError(
                f"{name} must have shape (n, {self.rank + 1}), the {self.rank} parameter(s) and then the patch's "
                f"number, but has shape {np.shape(x)}"  # pyright: ignore[reportArgumentType, reportCallIssue]
            )
        if isinstance(rows, np.ndarray) and (unknown := ~np.isin(rows[:, -1], range(count))).any():
            raise InputError(
                f"{name} names patch {rows[unknown.argmax(), -1]:g} in row {unknown.argmax()}, but the patches are "
                f"0 to {count - 1}"
            )
        return self.patches[0]._read(rows[:, :-1], name), to_device(rows[:, -1])

    def read(self, x: Numbers, name: str, columns: Columns) -> jax.Array:
        if self._several:
            return _select(self.patches, "_points", *self._parameters(x, name))
        return self.patches[0]._points(self.patches[0]._read(x, name))

    def chart(self, *, offsets: bool = False) -> Chart:
        return Atlas(self.patches)  # pyright: ignore[reportCallIssue]

    @property
    def unit_columns(self) -> Columns:
        return Columns.plain(len(self.labels))

    def read_unit(self, x: Numbers, name: str, columns: Columns) -> jax.Array:
        if not self._several:
            return self.patches[0]._read(x, name)
        u, number = self._parameters(x, name)
        return jnp.column_stack([(jnp.round(number) + 0.5) / len(self.patches), u])

    def place(self, unit: np.ndarray, patch: int = 0) -> Data:
        return on_host(self.patches[patch]._points(to_device(unit)))

    def rule(self, total: int | float, shares: np.ndarray, least: int = 3) -> tuple[Data, Data]:
        counts, parts = shares * (total / len(self.patches) / shares.prod()) ** (1 / self.rank), []
        for number, patch in enumerate(self.patches):
            unit, weights = tensor_rule(
                [line_rule(*pair, least) for pair in zip(patch._breaks, counts, strict=True)]
            )
            density = on_host(patch._density(to_device(unit)))
            parts.append((self.place(unit, number), density * like(weights, density)))
        points, weights = zip(*parts, strict=True)
        return namespace(points).concatenate(points), namespace(weights).concatenate(weights)

    def _on_each(self, unit: np.ndarray) -> tuple[Data, np.ndarray]:
        """The points at these parameters on every patch, and the same as a caller's `x`."""
        parts = [self.place(unit, number) for number in range(len(self.patches))]
        named = [np.c_[unit, np.full(len(unit), number)] for number in range(len(self.patches))]
        return namespace(parts).concatenate(parts), np.concatenate(named) if self._several else unit

    def probes(self) -> tuple[Data, Data]:
        return self._on_each(
            unit_probes(self.rank, max(PROBES // len(self.patches), 3 ** min(self.rank, 3) + 1))
        )

    def picture(self) -> tuple[Region, np.ndarray, Shape]:
        count = max(round(PICTURE_POINTS[self.rank] / len(self.patches) ** (1 / self.rank)), 9)
        points, x = self._on_each(self.patches[0].grid(count))
        ((kind, cells),) = lattice_cells((count,) * self.rank).items()
        joined = np.concatenate([cells + start for start in range(0, len(x), count**self.rank)])
        return Mesh(points, {kind: joined})._region(), x, (len(x),)

    @property
    def outlines(self) -> list[tuple[Nurbs, Breaks]]:
        return [(patch, patch._breaks) for patch in self.patches]


@kernel("method")
def _select(patches: tuple[Nurbs, ...], method: str, u: jax.Array, number: jax.Array) -> jax.Array:
    """For each row of `u`, the result of the patch with that `number`."""
    results = jnp.stack([getattr(patch, method)(u) for patch in patches], axis=1)
    return results[jnp.arange(len(u)), jnp.round(number).astype(int)]
