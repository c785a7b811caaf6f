"""A latent law with unit covariance and given third cumulants: a fitted quadratic map of normal noise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from jaxemu._errors import InputError
from jaxemu._methods.optimise import by_autodiff, minimise
from jaxemu._model.latent_law import Law
from jaxemu._saved import saved
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, precise
from jaxemu_kernels.tt import cumulants

MAX_SKEWED = 24
"""So many leading entries are skewed; a step of the fit costs this to the fifth power."""
_STEPS = (100, 400)


@saved("tt.law")
class QuadraticLaw(Law):
    """Zero mean and unit covariance exactly, whatever the `_shape`. Entries beyond its size are normal."""

    dimension: int = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    _whitening: jax.Array
    _shape: jax.Array

    @property
    def kind(self) -> str:
        return "quadratic"

    def _transform(self, noise: jax.Array) -> jax.Array:
        size = len(self._shape)
        return noise.at[:, :size].set(cumulants.apply_map(self._whitening, self._shape, noise[:, :size]))

    def _log_prob(self, z: jax.Array) -> jax.Array:
        raise InputError(
            "this law is a quadratic map of normal noise and has no density in closed form; as a prior, draw "
            "standard normal noise and pass it through law.transform"
        )


@kernel()
def fit_law(values: jax.Array, target: jax.Array) -> tuple[QuadraticLaw, jax.Array]:
    """The law whose field, of these eigenvalues, is nearest in L2 to having the `target` third cumulant.

    Also gives the relative distance that remains.
    """
    size = min(len(values), MAX_SKEWED)
    weights, head = cumulants.cubed(safe.sqrt(safe.divide(values, values[0]))), (slice(size),) * 3
    shape = _best_shape(weights[head], target[head])
    whitening, reached = cumulants.quadratic_map(shape)
    miss, whole = lax.stop_gradient((weights * target.at[head].add(-reached), weights * target))
    return QuadraticLaw(len(values), whitening, shape), safe.sqrt(
        safe.divide((miss**2).sum(), (whole**2).sum())
    )


def _loss(shape: jax.Array, weights: jax.Array, target: jax.Array) -> jax.Array:
    # The penalty keeps the minimum finite where the target is more skewed than any quadratic map.
    misses = cumulants.quadratic_map(cumulants.symmetrised(shape))[1] - target
    return ((weights * misses) ** 2 + (1e-7 * weights**2 + 1e-14) * shape**2).sum() / 2


@jax.custom_jvp
def _best_shape(weights: jax.Array, target: jax.Array) -> jax.Array:
    # Nearly equal weights are well conditioned, and find a target that can be attained in a few steps. The
    # true weights then decide what to give up of one that cannot.
    def stage(shape: jax.Array, setting: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        weights, steps = setting
        scale, size = jnp.sqrt(weights + 1e-4), ((weights * target) ** 2).sum()
        start = jnp.where(_loss(shape, weights, target) <= size / 8, shape, 0)
        objective = by_autodiff(lambda free, _: _loss(free.reshape(shape.shape) / scale, weights, target))
        negligible = float(jnp.finfo(shape.dtype).eps) ** 2 * size
        found = minimise(objective, None, (start * scale).ravel(), steps, 0.0, negligible=negligible)
        return found.position.reshape(shape.shape) / scale, None

    settings = jnp.stack([jnp.minimum(1e3 * weights, 1), weights]), jnp.array(_STEPS, jnp.int32)
    return cumulants.symmetrised(lax.scan(stage, jnp.zeros_like(target), settings)[0])


@_best_shape.defjvp
@precise
def _best_shape_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
    """By the implicit function theorem, at the minimum."""
    shape, slope = _best_shape(*primals), precise(jax.grad(_loss))
    push = jax.jvp(lambda *data: slope(shape, *data), primals, tangents)[1]
    curvature = jax.linearize(lambda point: slope(point, *primals), shape)[1]
    diagonal = lax.stop_gradient(primals[0]) ** 2 + 1e-10
    tolerance = float(jnp.finfo(shape.dtype).eps) ** 0.7

    def solve(matrix: Any, right: jax.Array) -> jax.Array:
        return cg(matrix, right, M=lambda rest: rest / diagonal, tol=tolerance, maxiter=_STEPS[1])[0]

    # `cg` alone cannot be transposed here.
    return shape, cumulants.symmetrised(lax.custom_linear_solve(curvature, -push, solve, symmetric=True))
