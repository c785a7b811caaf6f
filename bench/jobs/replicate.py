"""What `replicate` costs beside a loop over the compiled experiment, and its memory as a study grows."""

import functools
from collections.abc import Iterator

import jax

import jaxemu as je

from ..harness import Row, Setting, timed


def experiment(key: jax.Array) -> jax.Array:
    """It works on 160 kB and returns one number, so the peak shows any memory that a study fails to free."""
    return jax.numpy.exp(jax.random.normal(key, (20_000,))).mean()


def run(setting: Setting) -> Iterator[Row]:
    key, small = jax.random.key(0), 20 if setting.quick else 1000 * setting.scale
    one = jax.jit(lambda index: experiment(jax.random.fold_in(key, index)))
    for num in small, 10 * small:
        ours = timed(functools.partial(je.replicate, experiment, key, num=num, progress=False), repeats=1)
        theirs = timed(lambda: [one(i) for i in range(small)], repeats=1) if num == small else None
        yield Row(
            f"replicate, {num} replications", ours, "a loop over jit" if theirs else "", theirs, "flat peak"
        )
