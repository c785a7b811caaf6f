"""NURBS maps: values, Jacobians and closest points.

A `net` holds the weighted control points and then the weight, `(n1, ..., nm, D + 1)`. Knots are static, and
scaled so that the valid span is [0, 1].
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks

Knots = tuple[tuple[float, ...], ...]


def _basis(knots: tuple[float, ...], size: int, u: Array) -> tuple[Array | int, Array]:
    """The first of the B-splines that are not zero at `u`, and their values (Cox and de Boor's recursion)."""
    degree = len(knots) - size - 1
    spans = [i - degree for i in range(degree, size) if knots[i] < knots[i + 1]]
    if len(spans) == 1:
        first = spans[0]
        near = jnp.array(knots[first + 1 : first + 2 * degree + 1], u.dtype)
    else:
        starts = jnp.array([knots[i + degree] for i in spans[1:]], u.dtype)
        method = "compare_all" if len(spans) < 64 else "scan"
        first = jnp.array(spans)[jnp.searchsorted(starts, u, side="right", method=method)]
        near = lax.dynamic_slice_in_dim(jnp.array(knots, u.dtype), first + 1, 2 * degree)
    values = jnp.ones(1, u.dtype)
    for order in range(1, degree + 1):
        lower, upper = near[degree - order : degree], near[degree : degree + order]
        rising = values * (u - lower) / (upper - lower)
        values = jnp.pad(values - rising, (0, 1)) + jnp.pad(rising, (1, 0))
    return first, values


def point(knots: Knots, net: Float[Array, "*sizes h"], u: Float[Array, " m"]) -> Float[Array, " D"]:
    """The physical point of one parameter. Past [0, 1] the end spans continue."""
    firsts, bases = zip(*(_basis(row, net.shape[k], u[k]) for k, row in enumerate(knots)), strict=True)
    sizes = (*(len(basis) for basis in bases), net.shape[-1])
    if sizes != net.shape:
        net = lax.dynamic_slice(net, [jnp.asarray(first, jnp.int32) for first in (*firsts, 0)], sizes)
    products = bases[0]
    for basis in bases[1:]:
        products = (products[:, None] * basis[None, :]).ravel()
    total = products @ net.reshape(len(products), -1)
    return total[:-1] / total[-1]


def weighted(control_points: Float[Array, "*sizes D"], weights: Float[Array, "*sizes"]) -> Array:
    """The net of these control points and weights."""
    return jnp.concatenate([control_points * weights[..., None], weights[..., None]], axis=-1)


def _centred(control_points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The net of the shape moved to the origin and scaled to unit size, with that origin and scale."""
    flat = lax.stop_gradient(control_points).reshape(-1, control_points.shape[-1])
    origin = flat.mean(axis=0)
    scale = jnp.abs(flat - origin[None]).max()
    scale = jnp.where(scale > 0, scale, 1)
    moved = control_points - jnp.broadcast_to(origin, control_points.shape)
    return weighted(moved / scale, weights), origin, scale


@kernel("knots")
def points(
    knots: Knots, control_points: Array, weights: Array, u: Float[Array, "n m"]
) -> Float[Array, "n D"]:
    """The physical points of parameters `u`."""
    net = weighted(control_points, weights)
    return map_blocks(jax.vmap(lambda row: point(knots, net, row)), u, size=8192)


@kernel("knots")
def jacobians(
    knots: Knots, control_points: Array, weights: Array, u: Float[Array, "n m"]
) -> Float[Array, "n D m"]:
    """The derivatives of the physical points in the parameters."""
    net, _, scale = _centred(control_points, weights)
    return scale * map_blocks(jax.vmap(jax.jacfwd(lambda row: point(knots, net, row))), u, size=8192)


@kernel("knots")
def densities(
    knots: Knots, control_points: Array, weights: Array, u: Float[Array, "n m"]
) -> Float[Array, " n"]:
    """Physical length, area or volume for a unit of the parameters', whichever way the patch is handed."""
    net, _, scale = _centred(control_points, weights)

    def density(row: Array) -> Array:
        jacobian = jax.jacfwd(lambda v: point(knots, net, v))(row)
        if jacobian.shape[0] == jacobian.shape[1]:
            return jnp.abs(jnp.linalg.det(jacobian))
        return safe.sqrt(jnp.linalg.det(jacobian.T @ jacobian))

    return scale ** len(knots) * map_blocks(jax.vmap(density), u, size=8192)


def _bounded_step(u: Array, slope: Array, curvature: Array) -> Array:
    """A Newton step that holds the parameters which the slope presses against a bound."""
    eps = float(jnp.finfo(u.dtype).eps)
    pressed = ((u <= 0) & (slope > 100 * eps)) | ((u >= 1) & (slope < -100 * eps))
    free = (~pressed).astype(u.dtype)
    # The floor keeps the step finite at a collapsed edge, where one parameter moves nothing.
    matrix = curvature * free[:, None] * free[None, :] + jnp.diag(1 - free + 100 * eps**2)
    step = jnp.linalg.solve(matrix + 4 * eps * jnp.diag(jnp.diagonal(matrix)), -slope * free)
    return jnp.where(jnp.isfinite(step), step, 0)


def _descend(knots: Knots, net: Array, target: Array, start: Array) -> tuple[Array, Array]:
    """Gauss-Newton steps from `start`, shortened where they fail. Gives the parameter and squared distance."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, distance, move, count = state
        trial = jnp.clip(best + move, 0, 1)
        miss = point(knots, net, trial) - target
        jacobian = jax.jacfwd(lambda v: point(knots, net, v))(trial)
        onward = _bounded_step(trial, jacobian.T @ miss, jacobian.T @ jacobian)
        better = miss @ miss < distance
        move = jnp.where(better, onward / jnp.maximum(1, jnp.abs(onward).max()), move / 3)
        return jnp.where(better, trial, best), jnp.minimum(miss @ miss, distance), move, count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[3] == 0) | (
            (jnp.abs(state[2]).max() > 8 * jnp.finfo(start.dtype).eps) & (state[3] < 80)
        )

    state = (start, jnp.array(jnp.inf, start.dtype), jnp.zeros_like(start), jnp.zeros((), jnp.int32))
    best, distance, _, _ = lax.while_loop(unfinished, step, state)
    return best, distance


@kernel("knots")
def closest(
    knots: Knots,
    control_points: Array,
    weights: Array,
    seeds: Float[Array, "s m"],
    targets: Float[Array, "n D"],
) -> Float[Array, "n m"]:
    """The parameters of the shape's closest points to `targets`, searched for from the nearest `seeds`."""
    net, origin, scale = _centred(control_points, weights)
    frozen = lax.stop_gradient(net)
    places = jax.vmap(lambda row: point(knots, frozen, row))(seeds)

    def one(target: Array) -> Array:
        fixed = lax.stop_gradient(target)
        nearest = seeds[jnp.argmin(((places - fixed[None]) ** 2).sum(axis=1))][None]
        # On a closed shape the nearest seed may lie across the seam, so its mirror images start too.
        starts = jnp.where(jnp.eye(len(knots) + 1, len(knots), -1, bool), 1 - nearest, nearest)
        found, distances = jax.vmap(lambda start: _descend(knots, frozen, fixed, start))(starts)
        u = found[jnp.argmin(distances)]

        def slope(v: Array, net: Array, target: Array) -> Array:
            return jax.grad(lambda w: ((point(knots, net, w) - target) ** 2).sum() / 2)(v)

        # A last Newton step gives the remaining digits, and the implicit function theorem's derivative.
        move = _bounded_step(u, slope(u, net, target), jax.jacfwd(slope)(u, frozen, fixed))
        known = lax.stop_gradient(move)
        return jnp.clip(u + jnp.where(jnp.abs(known).max() < 1e-3, known, 0), 0, 1) + (move - known)

    return map_blocks(jax.vmap(one), (targets - origin[None]) / scale, size=max(2**21 // len(seeds), 1))
