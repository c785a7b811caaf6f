"""Steady Darcy flow on a grid of equal cells: two-point finite volumes, solved slab by slab."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxemu_kernels.staging import precise

# The pressure on the lower and the upper side of each direction; None is a side that no fluid crosses.
Sides = tuple[tuple[Array | None, Array | None], ...]


def _cut(array: Array, axis: int, start: int | None, stop: int | None) -> Array:
    return lax.slice_in_dim(array, start, stop, axis=axis)


def conductances(
    permeability: Float[Array, "*grid"], spacing: Float[Array, " d"], sides: Sides
) -> list[Array]:
    """The flow through each face for a unit drop in pressure. Direction i has one more face than cells."""
    faces = []
    for axis, pair in enumerate(sides):
        resistance = 0.5 / permeability
        inner = 1 / (_cut(resistance, axis, 1, None) + _cut(resistance, axis, None, -1))
        first, last = (
            (0 if side is None else 2) * cells
            for side, cells in zip(
                pair, (_cut(permeability, axis, 0, 1), _cut(permeability, axis, -1, None)), strict=True
            )
        )
        faces.append(jnp.concatenate([first, inner, last], axis) * (spacing.prod() / spacing[axis] ** 2))
    return faces


def flows(faces: list[Array], pressure: Float[Array, "*grid"], sides: Sides) -> list[Array]:
    """The volume that crosses each face in unit time, along its direction."""
    result = []
    for axis, (face, pair) in enumerate(zip(faces, sides, strict=True)):
        edge = jnp.zeros_like(_cut(pressure, axis, 0, 1))
        first, last = (edge if side is None else jnp.expand_dims(side, axis) for side in pair)
        result.append(-face * jnp.diff(jnp.concatenate([first, pressure, last], axis), axis=axis))
    return result


def _outflow(faces: list[Array], pressure: Array, sides: Sides) -> Array:
    return jnp.stack([jnp.diff(flow, axis=i) for i, flow in enumerate(flows(faces, pressure, sides))]).sum(0)


def _slab_inverses(faces: list[Array], diagonal: Array) -> tuple[Array, Array]:
    """The inverse Schur complement of each slab of cells, and each slab's coupling to the one before."""
    slab = diagonal.shape[1:]
    size = math.prod(slab)
    links = faces[0][:-1].reshape(-1, size).at[0].set(0)
    bands = [
        _cut(face, axis, None, -1).at[(slice(None),) * axis + (0,)].set(0).reshape(-1, size)
        for axis, face in enumerate(faces)
        if axis
    ]

    def step(inverse: Array, rows: tuple[Array, Array, list[Array]]) -> tuple[Array, Array]:
        centre, link, beside = rows
        matrix = jnp.diag(centre) - link[:, None] * inverse * link[None, :]
        for axis, band in enumerate(beside):
            below = band[:, None] * jnp.eye(size, k=-math.prod(slab[axis + 1 :]), dtype=band.dtype)
            matrix -= below + below.T
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        inverse = cho_solve((factor, True), jnp.eye(size, dtype=matrix.dtype))
        return inverse, inverse

    start = jnp.zeros((size, size), diagonal.dtype)
    return lax.scan(step, start, (diagonal.reshape(-1, size), links, bands))[1], links


def _substitute(inverses: Array, links: Array, load: Array) -> Array:
    def forward(before: Array, rows: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value = rows[0] @ (rows[2] + rows[1] * before)
        return value, value

    def backward(after: Array, rows: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value = rows[2] + rows[0] @ after
        return rows[1] * value, value

    zero = jnp.zeros_like(links[0])
    partial = lax.scan(forward, zero, (inverses, links, load.reshape(links.shape)))[1]
    return lax.scan(backward, zero, (inverses, links, partial), reverse=True)[1].reshape(load.shape)


def solve(faces: list[Array], inflow: Float[Array, "*grid"], sides: Sides) -> Float[Array, "*grid"]:
    """The pressure at which each cell passes on its `inflow`. With every side closed its average is zero."""
    closed = all(side is None for pair in sides for side in pair)
    grounded = tuple((None, None) for _ in sides)
    diagonal = jnp.stack([_cut(f, i, 1, None) + _cut(f, i, None, -1) for i, f in enumerate(faces)]).sum(0)
    leak = jnp.zeros_like(diagonal)
    if closed:
        # A leak in one cell fixes the level, and carries nothing because the inflows balance.
        leak, inflow = (
            leak.at[(-1,) * leak.ndim].set(lax.stop_gradient(diagonal.max())),
            inflow - inflow.mean(),
        )
    inverses, links = _slab_inverses(*lax.stop_gradient((faces, diagonal + leak)))

    def operator(pressure: Array) -> Array:
        return _outflow(faces, pressure, grounded) + leak * pressure

    @precise
    def invert(apply: Callable[[Array], Array], load: Array) -> Array:
        # The second round mends what elimination loses where the permeability has a high contrast.
        def improve(_: Array, guess: Array) -> Array:
            return guess + _substitute(inverses, links, load - apply(guess))

        return lax.fori_loop(0, 2, improve, jnp.zeros_like(load))

    load = inflow - _outflow(faces, jnp.zeros_like(inflow), sides)
    pressure = lax.custom_linear_solve(operator, load, invert, symmetric=True)
    return pressure - pressure.mean() if closed else pressure
