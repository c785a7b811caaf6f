"""The field that `tt_kl` returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.columns import Columns
from jaxemu._methods.expansion.functions import Profile, holds_code
from jaxemu._methods.expansion.interpolant import portable
from jaxemu._methods.expansion.kriged import Truncated
from jaxemu._model.latent_law import Law
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._staging.padding import by_points
from jaxemu._staging.tracing import to_device
from jaxemu._types import Shape
from jaxemu.covariance._base import Covariance
from jaxemu.domains._patches import AnyDomain, region_of
from jaxemu.domains._quadrature import line_rule, sobol_points, tensor_rule
from jaxemu_kernels.staging import kernel, map_blocks
from jaxemu_kernels.tt import cumulants, trains


@saved("tt.field")
class TrainField(Truncated):
    """A Karhunen-Loeve expansion whose modes are a tensor train. On a `Nurbs`, `x` holds parameters."""

    eigenvalues: jax.Array
    law: Law
    domain: AnyDomain
    report: Report
    _columns: Columns
    _cores: tuple[jax.Array, ...]
    _breaks: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    _level: Profile
    _cumulant: jax.Array | None
    _whole: Covariance | None = None

    @property
    def latent_cumulant(self) -> jax.Array:
        """The third cumulant that the latent vector should have, `(r, r, r)`."""
        if self._cumulant is None:
            return jnp.zeros((self.law.dimension,) * 3, self.eigenvalues.dtype)
        return self._cumulant

    def third_cumulant(self, x1: Any, x2: Any, x3: Any) -> jax.Array:
        """The third cumulant, `(n,)`, at `n` triples of points, as the kept modes rebuild it.

        Draws have it to within `report.sampler_error`.
        """
        points = tuple(self._locate(x, name)[0] for x, name in ((x1, "x1"), (x2, "x2"), (x3, "x3")))
        if len(set(map(len, points))) > 1:
            raise InputError(
                f"x1, x2 and x3 must have one row each for a triple, but have {list(map(len, points))} rows"
            )
        return by_points(_third_cumulant, self, *points)

    @property
    def _block_size(self) -> int:
        return trains.block_size(self._cores)

    def _locate(self, x: Any, name: str = "x") -> tuple[jax.Array, Shape]:
        if x is None:
            return self._grid()
        points = region_of(self.domain).read_unit(x, name, self._columns)
        return points, points.shape[:1]

    def _places(self, points: jax.Array) -> jax.Array:
        return region_of(self.domain).chart(offsets=True).points(points)

    def _quadrature(self) -> tuple[jax.Array, jax.Array]:
        if (size := len(self._breaks)) > 4:
            rule = sobol_points(2**14, size), np.full(2**14, 2.0**-14)
        else:
            rule = tensor_rule([line_rule(ends, 8192 ** (1 / size), 3) for ends in self._breaks])
        (points, weights), chart = map(to_device, rule), region_of(self.domain).chart()
        return points, weights * (chart.density(points) if self.report.measure == "physical" else chart.parts)

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._level(self._places(points))

    def _modes(self, points: jax.Array) -> jax.Array:
        return trains.evaluate(self._breaks, self._cores, points)

    def _portable(self) -> "TrainField":
        return dataclasses.replace(
            self,
            _level=portable(self._level, region_of(self.domain), "mean"),
            _whole=None if holds_code(self._whole) else self._whole,
        )


@kernel()
def _third_cumulant(field: TrainField, *points: jax.Array) -> jax.Array:
    tensor = field._cumulant
    if tensor is None:
        return jnp.zeros_like(points[0][:, 0])

    def block(rows: tuple[jax.Array, ...]) -> jax.Array:
        a, b, c = jnp.split(field._loadings(jnp.concatenate(rows)), 3)
        return cumulants.contracted(tensor, (a, b, c))

    return map_blocks(block, points, size=field._block_size)
