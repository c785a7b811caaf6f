"""The Gaussian field that `kl` returns."""

import dataclasses

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.columns import Columns
from jaxemu._methods.expansion.functions import Profile
from jaxemu._methods.expansion.interpolant import portable
from jaxemu._model.latent_law import Law
from jaxemu._model.linear import LinearField
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced
from jaxemu._types import Numbers, Shape
from jaxemu.domains._patches import AnyDomain, region_of
from jaxemu_kernels import safe


@saved("kl.field")
class KLField(LinearField):
    """A truncated Karhunen-Loeve expansion with independent standard normal coefficients."""

    eigenvalues: jax.Array
    law: Law
    domain: AnyDomain
    report: Report
    _columns: Columns
    _nodes: jax.Array | None
    _level: Profile
    _basis: Profile

    @property
    def _block_size(self) -> int:
        return max(2**21 // self.law.dimension, 32)

    def _grid(self) -> tuple[jax.Array, Shape]:
        if self._nodes is None:
            raise InputError("x is needed: only a field on a Grid, a Mesh or Points has points of its own")
        return self._nodes, region_of(self.domain).shape or ()

    def _locate(self, x: "Numbers | None", name: str = "x") -> tuple[jax.Array, Shape]:
        if x is None:
            return self._grid()
        points, nodes = region_of(self.domain).read(x, name, self._columns), self._nodes
        if nodes is not None and len(points) == len(nodes) and not is_traced(points, nodes):
            given, known = jax.device_get((points, nodes))
            if (
                np.abs(given - known[:, :-1]) <= 4 * np.finfo(known.dtype).eps * np.abs(given).max(axis=0)
            ).all():
                points = nodes
        return points, points.shape[:1]

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._level(points)

    def _loadings(self, points: jax.Array) -> jax.Array:
        return self._basis(points)

    def _modes(self, points: jax.Array) -> jax.Array:
        return self._basis(points) * safe.divide(1.0, safe.sqrt(self.eigenvalues))[None, :]

    def _portable(self) -> "KLField":
        region = region_of(self.domain)
        level, basis = portable(self._level, region, "mean"), portable(self._basis, region, "covariance")
        return dataclasses.replace(self, _level=level, _basis=basis)
