"""Replications of an Ishigami study, beside the same loop in OpenTURNS."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed
from ._chaos import openturns_lars

SIMULATOR = je.simulators.ishigami
COUNT, POINTS = 100, 100
# The rival's replications cost the same each, so a few of them stand for all.
RIVAL_REPEATS = 3


def simulate(key: jax.Array, new: jax.Array) -> tuple[jax.Array, ...]:
    designs, events = jax.random.split(key, (2, COUNT))
    x = jax.vmap(lambda key: je.designs.latin_hypercube(key, SIMULATOR.inputs, num=POINTS))(designs)
    return x, jax.vmap(SIMULATOR)(events, x), jax.vmap(SIMULATOR, (0, None))(events, new)


def fit(x: jax.Array, y: jax.Array) -> Any:
    return je.fit_spectral(x, y, SIMULATOR.inputs, degree=14, q=0.75, terms=24, modes=2, latent="gaussian")


def error(predicted: Any, truth: jax.Array) -> jax.Array:
    return jnp.median(((jnp.asarray(predicted) - truth) ** 2).mean(axis=1) / truth.var(axis=1))


def run(setting: Setting) -> Iterator[Row]:
    num, key = (2 if setting.quick else 50) * setting.scale, jax.random.key(0)
    new = je.designs.sobol(key, SIMULATOR.inputs, num=256)

    def experiment(key: jax.Array) -> jax.Array:
        x, y, truth = simulate(key, new)
        return error(fit(x, y).trajectories(new), truth)

    def rival(index: int) -> jax.Array:
        x, y, truth = jax.device_get(simulate(jax.random.fold_in(key, index), new))
        return error(
            [np.ravel(result.getMetaModel()(np.asarray(new))) for result in openturns_lars(x, y, 14)], truth
        )

    ours = timed(lambda: je.replicate(experiment, key, num=num, progress=False), repeats=0)
    job, errors = (
        f"{num} replications of {COUNT} trajectories, compilation included",
        f"{np.median(ours.result):.1e}",
    )
    if setting.quick or setting.scale > 1:
        yield Row(job, ours, errors=errors)
        return

    some = timed(lambda: [rival(index) for index in range(RIVAL_REPEATS)], repeats=0)
    theirs = replace(some, warm=some.warm * num / RIVAL_REPEATS)
    errors += f" against {np.median(some.result):.1e}"
    yield Row(job, ours, f"OpenTURNS LARS, scaled from {RIVAL_REPEATS}", theirs, "20×", errors)
