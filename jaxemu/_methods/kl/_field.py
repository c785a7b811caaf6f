"""The Gaussian field that `kl` returns."""

import dataclasses

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.columns import Columns
from jaxemu._methods.expansion.functions import Profile, holds_code
from jaxemu._methods.expansion.interpolant import portable
from jaxemu._methods.expansion.kriged import Truncated
from jaxemu._methods.expansion.search import has_nugget, snapped
from jaxemu._model.latent_law import Law
from jaxemu._model.report import Report
from jaxemu._saved import Fields, saved
from jaxemu._staging.tracing import is_traced, to_device
from jaxemu._types import Numbers, Shape
from jaxemu.covariance._base import Covariance
from jaxemu.domains._patches import AnyDomain, region_of
from jaxemu_kernels import safe


def _recover_covariance(fields: Fields) -> Fields:
    """Nyström's modes hold the covariance that they came from."""
    return {**fields, "whole": getattr(fields["basis"], "covariance", None)}


@saved("kl.field", migrations={1: _recover_covariance})
class KLField(Truncated):
    """A truncated Karhunen-Loeve expansion with independent standard normal coefficients."""

    eigenvalues: jax.Array
    law: Law
    domain: AnyDomain
    report: Report
    _columns: Columns
    _nodes: jax.Array | None
    _level: Profile
    _basis: Profile
    _whole: Covariance | None = None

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
        region, nodes = region_of(self.domain), self._nodes
        points = region.read(x, name, self._columns)
        if nodes is not None and has_nugget(self._whole):
            points = snapped(region, nodes, points)
        if nodes is not None and len(points) == len(nodes) and not is_traced(points, nodes):
            given, known = jax.device_get((points, nodes))
            if (
                np.abs(given - known[:, :-1]) <= 4 * np.finfo(known.dtype).eps * np.abs(given).max(axis=0)
            ).all():
                points = nodes
        return points, points.shape[:1]

    def _quadrature(self) -> tuple[jax.Array, jax.Array]:
        region = region_of(self.domain)
        points, weights = region.rule(max(4096, 4 * self.law.dimension), np.ones(region.rank))
        return to_device(points if self._nodes is None else self._nodes), to_device(weights)

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._level(points)

    def _loadings(self, points: jax.Array) -> jax.Array:
        return self._basis(points)

    def _modes(self, points: jax.Array) -> jax.Array:
        return self._basis(points) * safe.divide(1.0, safe.sqrt(self.eigenvalues))[None, :]

    def _portable(self) -> "KLField":
        region = region_of(self.domain)
        level, basis = portable(self._level, region, "mean"), portable(self._basis, region, "covariance")
        return dataclasses.replace(
            self, _level=level, _basis=basis, _whole=None if holds_code(self._whole) else self._whole
        )
