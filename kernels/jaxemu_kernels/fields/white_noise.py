"""Millions of normal numbers in one fused loop."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float32, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def bits(seed: UInt32[Array, "2"], count: int, stream: int = 0) -> UInt32[Array, " count"]:
    """Threefry-2x32 (Salmon and others, 2011) of the counters `(stream, 0)`, `(stream, 1)`, ...

    Stream 0 equals `jax.random.bits`. On a CPU, JAX runs the rounds as a loop that passes over memory each time,
    which takes seven times as long and would be most of the cost of a large field.
    """
    words = [seed[0], seed[1], seed[0] ^ seed[1] ^ 0x1BD11BDA]
    x, y = words[0] + stream, lax.iota(jnp.uint32, count) + words[1]
    for group in range(5):
        for shift in _ROTATIONS[group % 2]:
            x = x + y
            y = ((y << shift) | (y >> (32 - shift))) ^ x
        x, y = x + words[(group + 1) % 3], y + words[(group + 2) % 3] + (group + 1)
    return x ^ y


def normals(seed: UInt32[Array, "2"], shape: tuple[int, ...], stream: int = 0) -> Float32[Array, "..."]:
    """Independent standard normal numbers. Each `stream` of a seed is independent of the others."""
    steps = lax.bitcast_convert_type(bits(seed, math.prod(shape), stream), jnp.int32) >> 8
    return (math.sqrt(2) * lax.erf_inv((steps.astype(jnp.float32) + 0.5) * 2.0**-23)).reshape(shape)
