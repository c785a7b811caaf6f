"""The generalised lambda model and stochastic chaos on Zhu and Sudret's simulators, from 1000 runs.

The excess is the CRPS over that of the true law, less one, at 100 points with 2000 fresh runs each.
"""

import argparse
import warnings

import jax
import numpy as np

import jaxemu as je

LEVELS = (np.arange(100) + 0.5) / 100


def crps(quantiles: np.ndarray, runs: np.ndarray) -> float:
    misses = (runs - quantile[None] for quantile in quantiles)
    return float(
        np.mean([np.maximum(p * miss, (p - 1) * miss).mean() for p, miss in zip(LEVELS, misses, strict=True)])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the study runs")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", je.AccuracyWarning)
    names, methods = (
        (["growth"], ["spce"]) if quick else (["growth", "two_modes", "epidemic"], ["glam", "spce"])
    )
    seeds, count, repeats = (1, 60, 20) if quick else (5, 1000, 2000)
    print("| simulator | method | excess CRPS | 90% band holds | fits that warned |\n|---|---|---|---|---|")
    for name in names:
        simulator, key = getattr(je.simulators, name), jax.random.key(100)
        new = np.asarray(je.designs.sobol(key, simulator.inputs, num=128))[:100]
        fresh = np.asarray(simulator(key, np.tile(new, (repeats, 1)))).reshape(repeats, -1)
        best = crps(np.quantile(fresh, LEVELS, axis=0), fresh)
        for method in methods:
            rows = []
            for design, events in jax.random.split(jax.random.key(0), (seeds, 2)):
                x = np.asarray(je.designs.latin_hypercube(design, simulator.inputs, num=count))
                model = je.fit(x, np.asarray(simulator(events, x)), simulator.inputs, method=method)
                excess = crps(np.asarray(model.quantile(new, LEVELS)), fresh) / best - 1
                rows.append([excess, je.metrics.coverage(model, new, fresh), not model.report.converged])
            excess, held, warned = np.mean(rows, axis=0)
            print(
                f"| {name} | {method} | {excess:.4f} | {held:.1%} | {warned * seeds:.0f} of {seeds} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
