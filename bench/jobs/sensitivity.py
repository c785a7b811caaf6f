"""Shares of a function of 10 inputs beside SALib and OpenTURNS at equal error, and of a process with 21 inputs."""

from collections.abc import Callable, Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

import jaxemu as je

from ..harness import DATA, Row, Setting, timed

# Sobol's g function, whose shares are known.
WEIGHTS = np.array([0, 0.5, 1, 2, 4.5, 9, 9, 99, 99, 99])
PARTS = 1 / (3 * (1 + WEIGHTS) ** 2)
TRUTH = np.array([PARTS, PARTS * np.prod(1 + PARTS) / (1 + PARTS)]) / (np.prod(1 + PARTS) - 1)
SIZE = len(WEIGHTS)

Method = Callable[[int, int], np.ndarray]
"""From a number of base points and a seed to the first-order and total shares."""


def g(x: jax.Array | np.ndarray, xp: ModuleType = jnp) -> jax.Array | np.ndarray:
    return xp.prod((xp.abs(4 * x - 2) + WEIGHTS) / (1 + WEIGHTS), axis=-1)


def salib(num: int, seed: int) -> np.ndarray:
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {"num_vars": SIZE, "names": list(map(str, range(SIZE))), "bounds": [[0, 1]] * SIZE}
    values = g(sample(problem, num, calc_second_order=False, seed=seed), np)
    result = analyze(problem, values, calc_second_order=False, seed=seed)
    return np.array([result["S1"], result["ST"]])


def openturns(num: int, seed: int, design: str = "QMC") -> np.ndarray:
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    ot.ResourceMap.SetAsString("SobolIndicesExperiment-SamplingMethod", design)
    points = ot.SobolIndicesExperiment(ot.JointDistribution([ot.Uniform(0, 1)] * SIZE), num).generate()
    result = ot.MartinezSensitivityAlgorithm(points, g(np.asarray(points), np)[:, None], num)
    result.setUseAsymptoticDistribution(True)
    result.getTotalOrderIndicesInterval()
    return np.array([result.getFirstOrderIndices(), result.getTotalOrderIndices()])


def error(method: Method, num: int, seeds: int) -> float:
    """The root mean square over all shares and several seeds."""
    return float(np.sqrt(np.mean([(method(num, seed + 1) - TRUTH) ** 2 for seed in range(seeds)])))


def run(setting: Setting) -> Iterator[Row]:
    inputs, num, seeds = je.Inputs([(0, 1)] * SIZE), 1024 if setting.quick else 2**14 * setting.scale, 4

    def jaxemu(num: int, seed: int) -> np.ndarray:
        s = je.sensitivity(g, inputs, key=jax.random.key(seed), num=num)
        s.interval("total")
        return np.array([s.first, s.total])

    ours, reached = timed(lambda: jaxemu(num, 0), repeats=5), error(jaxemu, num, seeds)
    if setting.scale > 1:
        yield Row(f"shares of 10 inputs, {num} points", ours)
        return
    rivals = {
        "SALib": salib,
        "OpenTURNS, Sobol' points": openturns,
        "OpenTURNS, default design": lambda num, seed: openturns(num, seed, "MonteCarlo"),
    }
    for name, method in rivals.items():
        # A rival gets the most points, in a power of two, with which it is still no more accurate.
        size, missed = 256, error(method, 256, seeds)
        while not setting.quick and size < 2**16 and (closer := error(method, 2 * size, seeds)) >= reached:
            size, missed = 2 * size, closer
        theirs = timed(lambda method=method, size=size: method(size, 1), repeats=2)
        errors = f"rms error {reached:.1e}, rival {missed:.1e} from {size} points"
        yield Row("shares of a function of 10 inputs, with intervals", ours, name, theirs, "10×", errors)

    if not setting.quick and (DATA / "circadapt").exists():
        x, y = (
            np.loadtxt(DATA / "circadapt" / f, delimiter=",", skiprows=1)
            for f in ("parameters.csv", "outputs.csv")
        )
        model = je.fit_gp(x, y[:, 0], noise=True)
        shares = timed(lambda: je.sensitivity(model, key=jax.random.key(0)), repeats=1)
        widest = np.diff(shares.result.interval("shapley"), axis=0).max()
        errors = f"{shares.result.num} points; the widest interval spans {widest:.3f}"
        yield Row("Shapley shares of 21 inputs, circadapt", shares, target="30 s", errors=errors)
