"""How often the posterior of docs/calibration.md holds the truth, with and without the emulator's uncertainty.

The posterior has two variables, so it is summed on a grid, which leaves no error of sampling.
"""

import argparse
import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxemu as je

LOWER, UPPER = np.array([0.2, 2.0]), np.array([0.8, 10.0])
YEARS, SURVEY_SD = np.arange(1, 7) / 2, 0.5
INPUTS = [stats.loguniform(*ends) for ends in (*zip(LOWER, UPPER, strict=True), (0.4, 8.0))]
COVARIANCES = {"Matérn 5/2": je.covariance.Matern(1.0), "chosen by `fit_gp`": None}
SHARES = {"its covariance": np.ones((6, 6)), "its variances only": np.eye(6), "nothing": np.zeros((6, 6))}


def simulator(x: np.ndarray) -> np.ndarray:
    compressibility, consolidation, years = np.asarray(x).T
    roots = np.pi * (np.arange(50)[:, None] + 0.5)
    left = (2 / roots**2 * np.exp(-(roots**2) * consolidation * years / 4**2)).sum(axis=0)
    return 400 * compressibility * (1 - left)


def at(properties: np.ndarray | jax.Array) -> jax.Array:
    return jnp.column_stack([jnp.tile(properties, (len(YEARS), 1)), YEARS])


@jax.jit
def moments(emulator: je.Emulator, grid: np.ndarray) -> tuple[jax.Array, jax.Array]:
    def one(properties: jax.Array) -> tuple[jax.Array, jax.Array]:
        points = jnp.log(at(properties))
        return emulator.mean(points), emulator.epistemic_covariance(points)

    return jax.lax.map(one, grid, batch_size=512)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.posterior", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the study runs")
    designs, truths, cells = (1, 2, (32, 16)) if parser.parse_args().quick else (30, 10, (200, 100))
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", je.AccuracyWarning)
    step = (UPPER - LOWER) / cells
    grid = LOWER + step * (np.indices(cells).reshape(2, -1).T + 0.5)
    rng, held = np.random.default_rng(0), collections.defaultdict(list)
    for key in jax.random.split(jax.random.key(1), designs):
        x = np.asarray(je.designs.latin_hypercube(key, INPUTS, num=30))
        true = rng.uniform(LOWER, UPPER, size=(truths, 2))
        surveys = [simulator(at(truth)) + SURVEY_SD * rng.normal(size=len(YEARS)) for truth in true]
        for name, family in COVARIANCES.items():
            mean, epistemic = jax.device_get(moments(je.fit_gp(np.log(x), simulator(x), family), grid))
            for kind, share in SHARES.items():
                covariance = share * epistemic + SURVEY_SD**2 * np.eye(len(YEARS))
                precision, determinant = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
                for truth, survey in zip(true, surveys, strict=True):
                    squares = np.einsum("ni,nij,nj->n", survey - mean, precision, survey - mean)
                    weights = special.softmax(-(squares + determinant) / 2)
                    levels = weights @ np.clip((truth - grid) / step + 0.5, 0, 1)
                    held[name, kind].append(np.abs(levels - 0.5) < 0.475)
    print("| covariance | " + " | ".join(SHARES) + " |\n" + "|---" * 4 + "|")
    for name in COVARIANCES:
        print(f"| {name} | " + " | ".join(f"{np.mean(held[name, kind]):.0%}" for kind in SHARES) + " |")


if __name__ == "__main__":
    main()
