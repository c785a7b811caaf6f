"""A latent law with unit covariance and given third cumulants: a fitted quadratic map of normal noise."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from jaxemu._errors import InputError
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
        scale = jnp.sqrt(weights + 1e-4)
        start = jnp.where(_loss(shape, weights, target) <= ((weights * target) ** 2).sum() / 8, shape, 0)
        return _minimise(
            lambda free: _loss(free / scale, weights, target), start * scale, steps
        ) / scale, None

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


class _Search(NamedTuple):
    point: jax.Array
    value: jax.Array
    direction: jax.Array
    memory: Any
    taken: jax.Array


def _minimise(loss: Any, start: jax.Array, steps: jax.Array) -> jax.Array:
    """L-BFGS that shortens a step which fails. It traces the loss once, where a line search would thrice."""
    import optax

    lbfgs, eps = optax.scale_by_lbfgs(memory_size=12), float(jnp.finfo(start.dtype).eps)

    def step(state: _Search) -> _Search:
        trial = state.point - state.direction
        value, slope = jax.value_and_grad(loss)(trial)

        def accept() -> _Search:
            with jax.numpy_dtype_promotion("standard"):  # Optax mixes integer types.
                direction, memory = lbfgs.update(slope, state.memory, trial)
            direction = jnp.asarray(direction)
            direction *= jnp.sign(jnp.vdot(direction, slope)) / jnp.maximum(1, 4 * jnp.abs(direction).max())
            return _Search(trial, value, direction, memory, state.taken + 1)

        shorter = state._replace(direction=state.direction / 3, taken=state.taken + 1)
        return lax.cond(value < state.value, accept, lambda: shorter)

    def unfinished(state: _Search) -> jax.Array:
        return (state.taken == 0) | ((jnp.abs(state.direction).max() > 10 * eps) & (state.taken < steps))

    far = jnp.array(jnp.inf, start.dtype)
    first = _Search(start, far, jnp.zeros_like(start), lbfgs.init(start), jnp.zeros((), jnp.int32))
    return lax.while_loop(unfinished, step, first).point
