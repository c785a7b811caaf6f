"""Draws of a spectral emulator, beside the bare product of latent vectors and modes."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

import jaxemu as je

from ..harness import Row, Setting, timed
from ._chaos import trajectories


def run(setting: Setting) -> Iterator[Row]:
    num, key = (100 if setting.quick else 10_000) * setting.scale, jax.random.key(0)
    for name in ["ishigami"] if setting.quick or setting.scale > 1 else ["ishigami", "heston"]:
        simulator = getattr(je.simulators, name)
        x, y, new, _ = trajectories(simulator, 14 if setting.quick else 300, 100)
        field, points = je.fit_spectral(x, y, simulator.inputs), jnp.asarray(new)
        latent, modes, product = field.sample_latent(key, num=num), field.modes(points), jax.jit(jnp.inner)
        ours = timed(lambda field=field, points=points: field.sample(key, points, num=num), repeats=9)
        theirs = timed(lambda product=product, latent=latent, modes=modes: product(latent, modes), repeats=9)
        job = f"spectral draws, {num} at 1000 points, {name.title()}"
        if name == "ishigami":
            yield Row(job, ours, "matrix product", theirs, "0.33×")
        else:
            yield Row(f"{job}, with noise at each point", ours, "matrix product", theirs)
