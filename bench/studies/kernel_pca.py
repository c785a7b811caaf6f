"""Kernel PCA's draws against three ensembles: moments, novelty, connectedness and water cut."""

import argparse
from collections.abc import Iterator

import jax
import numpy as np

import jaxemu as je

from ..harness import DATA

SETTINGS = {
    "linear, published": {"kernel": "linear", "latent": "hermite"},
    "neighbours, published": {"latent": "hermite", "preimage": "neighbours"},
    "fixed point, published": {"latent": "hermite", "preimage": "fixed-point"},
    "default": {},
}


def ensembles(seed: int, quick: bool) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each one's name, training fields and held-out fields, with the channels along x."""
    count, shape = (60, (12, 12)) if quick else (1000, (45, 45))
    fields = np.asarray(je.simulators.channels(jax.random.key(seed), num=6 * count, shape=shape))
    yield "generated", fields[:count], fields[count:]
    if quick or not DATA.exists():
        return
    with np.load(DATA / "channel_ensemble" / "mps_realizations_500.npz") as archive:
        fields = archive["array2"].T.astype(float)
    yield "simulated", fields[:400], fields[400:]
    image = je.io.read_gslib(DATA / "strebelle" / "ti_strebelle.sgems")["facies"]
    yield "Strebelle", je.io.windows(image[:170], shape), je.io.windows(image[170:], shape)


def water_cut(fields: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean curve and the peak variance."""
    curves = np.asarray(je.simulators.waterflood(np.exp(fields)).water_cut)
    return curves.mean(axis=0), curves.var(axis=0).max()


def row(
    draws: np.ndarray, fields: np.ndarray, fresh: np.ndarray, flow: tuple[np.ndarray, float] | None
) -> list[str]:
    cells = [f"{error:.3f}" for error in je.metrics.moment_errors(draws, fields)]
    cells.append(f"{je.metrics.novelty(draws[:1000], fields, fresh[:1000]):.2f}")
    cells.append(f"{je.metrics.connectedness(draws[:2000]):.2f}")
    if flow:
        mean, peak = water_cut(draws[:1000])
        cells += [
            f"{np.linalg.norm(mean - flow[0]) / np.linalg.norm(flow[0]):.1%}",
            f"{peak / flow[1] - 1:+.0%}",
        ]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the study runs")
    parser.add_argument("--seed", type=int, default=0, help="of the generated fields and of the draws")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name, fields, fresh in ensembles(options.seed, options.quick):
        flow = water_cut(fields) if name == "generated" else None
        header = ["mean", "covariance", "skewness", "kurtosis", "novelty", "connected"]
        header += ["mean water cut", "its peak variance"] if flow else []
        print(f"\n{name}: {fields.shape}, connected {je.metrics.connectedness(fields):.2f}\n")
        print("| | " + " | ".join(header) + " |", "|---" * (len(header) + 1) + "|", sep="\n")
        print("| held-out true fields | " + " | ".join(row(fresh, fields, fresh, flow)) + " |", flush=True)
        for label, settings in SETTINGS.items():
            if label.startswith("fixed") and (options.quick or not flow):
                continue
            field = je.fit_kpca(fields, modes=8 if options.quick else 30, **settings)
            num = 60 if options.quick else 2000 if name == "simulated" else 5000
            draws = np.asarray(field.sample(jax.random.key(options.seed + 1000), num=num))
            print(f"| {label} | " + " | ".join(row(draws, fields, fresh, flow)) + " |", flush=True)


if __name__ == "__main__":
    main()
