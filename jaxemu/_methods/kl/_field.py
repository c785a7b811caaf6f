"""The Gaussian field that `kl` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.columns import Columns
from jaxemu._methods.expansion.functions import Profile
from jaxemu._methods.expansion.region import Domain, Region, on_patches
from jaxemu._methods.expansion.table import portable
from jaxemu._model.latent_law import Law
from jaxemu._model.linear import LinearField
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced
from jaxemu._types import Shape
from jaxemu.domains import Nurbs
from jaxemu_kernels import safe


@saved("kl.field")
class KLField(LinearField):
    """A truncated Karhunen-Loeve expansion with independent standard normal coefficients."""

    eigenvalues: jax.Array
    law: Law
    domain: Domain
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
            raise InputError("x is needed: only a field on a Mesh or on Points has points of its own")
        return self._nodes, self._nodes.shape[:1]

    def _locate(self, x: Any, name: str = "x") -> tuple[jax.Array, Shape]:
        if x is not None and isinstance(self.domain, Nurbs | tuple):
            points = on_patches(self.domain, x, name)
            return points, points.shape[:1]
        points, shape = super()._locate(x, name)
        if (
            x is None
            or self._nodes is None
            or len(points) != len(self._nodes)
            or is_traced(points, self._nodes)
        ):
            return points, shape
        given, nodes = jax.device_get((points, self._nodes))
        same = np.abs(given - nodes[:, :-1]) <= 4 * np.finfo(nodes.dtype).eps * np.abs(given).max(axis=0)
        return self._grid() if same.all() else (points, shape)

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._level(points)

    def _loadings(self, points: jax.Array) -> jax.Array:
        return self._basis(points)

    def _modes(self, points: jax.Array) -> jax.Array:
        return self._basis(points) * safe.divide(1.0, safe.sqrt(self.eigenvalues))[None, :]

    def _portable(self) -> "KLField":
        region = Region.of(self.domain)
        level, basis = portable(self._level, region, "mean"), portable(self._basis, region, "covariance")
        return dataclasses.replace(self, _level=level, _basis=basis)
