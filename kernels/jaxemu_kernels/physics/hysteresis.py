"""Peak response of chains of masses and hysteretic springs to ground acceleration.

Records lie on the last axis of every array, so that each time step is a few vector operations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxemu_kernels.staging import kernel

_CHUNK = 64


class Chain(NamedTuple):
    """Storeys from the ground up. Each is a linear spring beside some elastic-perfectly-plastic ones."""

    mass: Float[Array, "s n"]
    linear: Float[Array, "s n"]
    stiffness: Float[Array, "p s n"]
    """Of the springs that yield."""
    limit: Float[Array, "p s n"]
    """The drifts at which they yield."""
    damping: Float[Array, " n"]
    """Rayleigh damping ratio of the lowest and the highest elastic mode."""


def frequencies(chain: Chain) -> Float[Array, "n s"]:
    """The elastic natural frequencies in rad/s, ascending."""
    storeys = len(chain.mass)
    drift = jnp.eye(storeys, dtype=chain.mass.dtype) - jnp.eye(storeys, k=-1, dtype=chain.mass.dtype)
    elastic = chain.linear + chain.stiffness.sum(axis=0)
    root = jnp.sqrt(elastic.T)[:, :, None] * drift[None] * lax.rsqrt(chain.mass.T)[:, None, :]
    return jnp.sqrt(jnp.linalg.eigvalsh(jnp.einsum("nsi,nsj->nij", root, root)))


@kernel("substeps")
def peaks(
    chain: Chain, ground: Float[Array, "t n"], dt: float | Float[Array, ""], substeps: int
) -> tuple[Float[Array, "s n"], Float[Array, "s n"]]:
    """The peak drifts and peak absolute accelerations, from rest, under a piecewise linear `ground` motion.

    The scheme is velocity Verlet, explicit and of second order, with `substeps` steps to a sample.
    """
    step = dt / substeps
    modes = frequencies(chain)
    lowest, highest = modes[:, 0], modes[:, -1]
    drag = (2 * chain.damping * lowest * highest / (lowest + highest))[None]
    viscosity = (2 * chain.damping / (lowest + highest))[None] * (chain.linear + chain.stiffness.sum(axis=0))
    lightness = 1 / chain.mass

    def across(floors: Array) -> Array:
        return floors - jnp.pad(floors[:-1], ((1, 0), (0, 0)))

    def advance(state: tuple, ground: Array) -> tuple[tuple, None]:
        # `velocity` is half a step ahead of the drifts, and `relative` is the floors' acceleration.
        velocity, relative, drift, stretch, most_drift, most_acceleration = state
        moved = step * across(velocity)
        drift, stretch = drift + moved, jnp.clip(stretch + moved[None], -chain.limit, chain.limit)
        guess = velocity + step / 2 * relative
        springs = sum(k * z for k, z in zip(chain.stiffness, stretch, strict=True))
        shear = chain.linear * drift + springs + viscosity * across(guess)
        absolute = (jnp.pad(shear[1:], ((0, 1), (0, 0))) - shear) * lightness - drag * guess
        relative = absolute - ground[None]
        most = jnp.maximum(most_drift, jnp.abs(drift)), jnp.maximum(most_acceleration, jnp.abs(absolute))
        return (velocity + step * relative, relative, drift, stretch, *most), None

    share = (jnp.arange(1, substeps + 1, dtype=ground.dtype) / substeps)[None, :, None]

    def run(state: tuple, ends: tuple[Array, Array]) -> tuple[tuple, None]:
        fine = (1 - share) * ends[0][:, None] + share * ends[1][:, None]
        return lax.scan(advance, state, fine.reshape(-1, ground.shape[1]))

    def chunks(samples: Array) -> Array:
        return jnp.pad(samples, ((-len(samples) % _CHUNK, 0), (0, 0))).reshape(-1, _CHUNK, ground.shape[1])

    # The ground rises from zero over the sample before the first, so quiet samples in front change nothing.
    # They fill the first of the chunks, of which the backward pass stores one state each.
    rest = jnp.zeros_like(chain.mass)
    state = (rest, rest, rest, jnp.zeros_like(chain.limit), rest, rest)
    ends = chunks(jnp.pad(ground[:-1], ((1, 0), (0, 0)))), chunks(ground)
    return lax.scan(jax.checkpoint(run, prevent_cse=False), state, ends)[0][4:]  # pyright: ignore[reportPrivateImportUsage]
