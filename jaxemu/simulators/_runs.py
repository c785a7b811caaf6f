"""Simulators whose runs are independent and far from normal. Each row of `x` gets its own random numbers."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxemu_kernels.staging import kernel

from ._trajectories import _Simulator


@kernel()
def _growth(key: jax.Array, x: jax.Array) -> jax.Array:
    drift, volatility = x.T
    return jnp.exp(drift - volatility**2 / 2 + volatility * jax.random.normal(key, drift.shape, x.dtype))


@kernel()
def _two_modes(key: jax.Array, x: jax.Array) -> jax.Array:
    u, (coin, noise) = x[:, 0], jax.random.split(key)
    gap = jnp.where(jax.random.uniform(coin, u.shape, x.dtype) < 0.4, 1, -1).astype(x.dtype) * (5 * u - 2.5)
    return 0.8 * (5 * jnp.sin(math.pi * u) ** 2 + gap + jax.random.normal(noise, u.shape, x.dtype))


def _new_cases(
    key: jax.Array, susceptible: jax.Array, infected: jax.Array, ratio: jax.Array, people: jax.Array | float
) -> jax.Array:
    """The final size of a Markov SIR epidemic, whose contact rate is `ratio` times its recovery rate.

    Between two infections the number of recoveries is geometric, so one step is one infection.
    """

    def infect(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        key, left, ill = state
        key, own = jax.random.split(key)
        recoveries = jnp.floor(
            jax.random.exponential(own, left.shape, left.dtype) / jnp.log1p(ratio * left / people)
        )
        spreads = (recoveries < ill) & (left > 0)
        return key, jnp.where(spreads, left - 1, left), jnp.where(spreads, ill - recoveries + 1, 0)

    start = (key, susceptible, infected)
    return susceptible - lax.while_loop(lambda state: (state[2] > 0).any(), infect, start)[1]


@kernel()
def _epidemic(key: jax.Array, x: jax.Array) -> jax.Array:
    susceptible, infected, contact, recovery = x.T
    return _new_cases(key, jnp.round(susceptible), jnp.round(infected), contact / recovery, 2000.0)


@kernel()
def _outbreak(key: jax.Array, x: jax.Array) -> jax.Array:
    infected, contact, recovery = x.T
    infected = jnp.round(infected)
    return _new_cases(key, jnp.full_like(infected, 300), infected, contact / recovery, 300 + infected)


@kernel()
def _queue(key: jax.Array, x: jax.Array) -> jax.Array:
    load, service = x.T

    def arrive(wait: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        work, gap = jax.random.exponential(key, (2, len(x)), x.dtype)
        return jnp.maximum(wait + service * (work - gap / load), 0), None

    return lax.scan(arrive, jnp.zeros_like(load), jax.random.split(key, 49))[0]


growth = _Simulator(_growth, (("drift", "uniform", 0, 0.1), ("volatility", "uniform", 0.1, 0.4)))
"""`growth(key, x)`: a geometric Brownian motion after one unit of time (Zhu and Sudret), which is skewed."""

two_modes = _Simulator(_two_modes, (("u", "uniform", 0, 1),))
"""`two_modes(key, x)`: a normal law at u = 0.5, which splits in two towards either end (Zhu and Sudret)."""

epidemic = _Simulator(
    _epidemic,
    (
        ("susceptible", "uniform", 1200, 1800),
        ("infected", "uniform", 20, 200),
        ("contact", "uniform", 0.5, 0.75),
        ("recovery", "uniform", 0.5, 0.75),
    ),
)
"""`epidemic(key, x)`: the new cases of a Markov SIR epidemic among 2000 people (Zhu and Sudret)."""

outbreak = _Simulator(
    _outbreak,
    (("infected", "uniform", 1, 4), ("contact", "uniform", 1.2, 3), ("recovery", "uniform", 0.8, 1.2)),
)
"""`outbreak(key, x)`: the same among 300 susceptible people, where it either dies out or takes off."""

queue = _Simulator(_queue, (("load", "uniform", 0.2, 0.9), ("service", "uniform", 1, 3)))
"""`queue(key, x)`: the wait of the fiftieth customer of one server with exponential times, which is often zero."""
