"""The fitted models: a random field on the ensemble's own grid."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.quasi import normal_points
from jaxemu._model.emulator import Emulator
from jaxemu._model.field import RandomField
from jaxemu._model.latent_law import Law, as_draws
from jaxemu._model.linear import LinearField
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._staging.tracing import to_device
from jaxemu._types import Shape
from jaxemu_kernels.staging import kernel, map_blocks

from ._cells import Cells
from ._embedding import Embedding
from ._patches import Patches
from ._preimages import Preimage


class _OnGrid(RandomField):
    """`x` counts cells from 0, and values between their centres are interpolated."""

    _columns: Columns
    report: Report
    law: Law
    eigenvalues: jax.Array
    _cells: Cells

    def _grid(self) -> tuple[jax.Array, Shape]:
        return self._cells.centres(), self._cells.grid


class _Encoding(_OnGrid):
    _embedding: Embedding

    def encode(self, fields: Any, *, distance: Any = None) -> jax.Array:
        """The `(n, r)` latent vectors of `(n, *grid)` fields, which `realize` maps back to similar ones.

        Those of the training fields have zero mean and unit variance; times the root of `eigenvalues` they are
        the principal components in feature space (Eq. 22). A model that was fitted with a matrix of distances,
        or with a function and then saved, needs `distance`: the function, or the `(n, R)` matrix from these
        fields to the training fields.
        """
        return self._embedding.encode(self._cells, fields, distance)

    def smooth(self, amount: Any = 0.5) -> Self:
        """The same generator with soft choices of patch and soft edges between facies, for inversion.

        Its derivatives are exact, and a latent vector gives a similar field in both. A larger `amount`,
        from 0 to about 1, blurs more and leaves a misfit fewer local minima; it may be traced, to lower it
        step by step. A model with another pre-image is returned as it is.
        """
        softness = as_array(amount, "amount")
        if softness.ndim or (isinstance(softness, np.ndarray) and softness < 0):
            raise InputError(f"amount must be one number of at least 0, not {amount!r}")
        preimage = getattr(self, "_preimage", None)
        if not isinstance(preimage, Patches):
            return self
        return dataclasses.replace(
            self, _preimage=dataclasses.replace(preimage, softness=to_device(softness))
        )


@saved("kpca.linear")
class PCAField(_Encoding, LinearField):
    """Principal components of an ensemble, whose pre-image is exact."""

    _directions: jax.Array
    """`(r, cells)`, orthonormal."""

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._cells.at(
            self._cells.restore(jnp.zeros((1, self._cells.active.size), points.dtype)), points
        )[0]

    def _modes(self, points: jax.Array) -> jax.Array:
        return self._cells.at(self._directions, points).T

    def _deviations(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        return jnp.nan_to_num(self._loadings(points)) @ (latent - latent.mean(axis=0, keepdims=True)).T


@saved("kpca.field")
class KernelPCAField(_Encoding):
    """Kernel principal components of an ensemble, with a pre-image that leads back to fields.

    Exact facies are a staircase in the latent vector. In place of its zero derivative, JAX gets its average
    slope, which leads a descent the right way; `smooth` gives a form whose derivatives are exact.
    `mean`, `variance`, `covariance`, `quantile` and `exceedance` are those of a fixed sample of its draws.
    """

    _preimage: Preimage

    def _decode(self, latent: jax.Array) -> jax.Array:
        return self._preimage.decode(self._embedding, self._cells, latent)

    def _realize(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        size = max(16, 2**22 // self._cells.active.size)
        return map_blocks(lambda rows: self._cells.at(self._decode(rows), points), latent, size=size)

    @property
    def _block_size(self) -> int:
        # Every block of points would decode the whole field again.
        return 2**31

    def _tabulated(self, draws: jax.Array | None = None) -> "_FixedSample":
        """The fixed sample behind the statistics. `draws` are those of an earlier call, which cost seconds."""
        draws = _fixed_draws(self) if draws is None else draws
        return _FixedSample(self._columns, self.report, self.law, self.eigenvalues, self._cells, draws)

    def _at(self, method: str, x: Any, *arguments: jax.Array, axis: int = 0) -> jax.Array:
        if method == "_realize" and x is None:
            return _realize_grid(self, *arguments)
        if method in ("_realize", "_modes"):
            return super()._at(method, x, *arguments, axis=axis)
        return self._tabulated()._at(method, x, *arguments, axis=axis)

    def _prepared(self) -> Emulator:
        return self._tabulated()._prepared()

    def covariance(self, x: Any = None, x2: Any = None) -> jax.Array:
        """The covariance between `x` and `x2` (by default `x` again), `(n, m)`."""
        return self._tabulated().covariance(x, x2)

    def sample(self, key: Any, x: Any = None, *, num: int) -> jax.Array:
        """`(num, *grid)` new fields, or their `(num, n)` values at `x`."""
        if x is None:
            return _realize_grid(self, self.law.sample(key, num=as_draws(num, self._cells.active.size)))
        return super().sample(key, x, num=num)


@kernel()
def _realize_grid(field: KernelPCAField, latent: jax.Array) -> jax.Array:
    return field._decode(latent).reshape(len(latent), *field._cells.grid)


class _FixedSample(_OnGrid):
    """A model's fixed sample, decoded once, from which its statistics are read a block of points at a time."""

    _draws: jax.Array

    def _fixed_latent(self) -> jax.Array:
        return self._draws[:, :0]

    def _realize(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        return self._cells.at(self._draws, points)

    def _deviations(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        # One NaN would stop the search for quantiles in its whole block. The mean still carries it.
        draws = jnp.nan_to_num(self._realize(points, latent)).T
        return draws - draws.mean(axis=1, keepdims=True)

    def _covariance(self, first: jax.Array, second: jax.Array) -> jax.Array:
        left, right = (self._cells.at(jnp.zeros_like(self._draws[:1]), points) for points in (first, second))
        return super()._covariance(first, second) + left.T + right

    @property
    def _block_size(self) -> int:
        return 256


@kernel()
def _fixed_draws(field: KernelPCAField) -> jax.Array:
    num = max(256, min(4096, 2 ** (26 - (field._cells.active.size - 1).bit_length())))
    latent = field.law._transform(to_device(normal_points(int(num), field.law.dimension)))
    return field._decode(latent)
