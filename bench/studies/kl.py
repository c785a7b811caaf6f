"""The accuracy of KL eigenvalues on graded meshes, of the field emulator, and of an emulator of Darcy pressure."""

import argparse
import functools

import jax
import numpy as np

import jaxemu as je

from ..jobs.field_emulator import PUBLISHED, SD, paper_field
from ..jobs.kl import SQUARE, triangles


def graded_meshes(sides: list[int]) -> None:
    """Ten eigenvalues on triangles whose nodes crowd into a corner, against the product of 1-D problems."""
    covariance = je.covariance.Gaussian(0.5)
    truth = je.kl(covariance, SQUARE, modes=10).eigenvalues
    print("| nodes | largest error over the first eigenvalue |\n|---|---|")
    for side in sides:
        mesh = je.domains.Mesh(SQUARE.grid(side) ** 2, triangles(side).cells)
        error = np.abs(je.kl(covariance, mesh, modes=10).eigenvalues - truth).max() / truth[0]
        print(f"| {side**2} | {error:.1e} |", flush=True)


def field_emulator(sides: list[int], realisations: int) -> None:
    """RMS error over the field's standard deviation, and the share of nodes inside the 90% band."""
    print("\n| nodes | design | RMS error | 90% band holds |\n|---|---|---|---|")
    for side in sides:
        field, mesh = paper_field(side)
        function = functools.partial(field.sample, jax.random.key(0), num=realisations)
        emulator, truth = je.emulate_field(function, mesh, key=jax.random.key(1)), function(mesh.points)
        lower, upper = emulator.quantile([0.05, 0.95])
        error, held = (
            np.sqrt(np.mean((emulator.mean() - truth) ** 2)) / SD,
            np.mean((lower < truth) & (truth < upper)),
        )
        print(f"| {(side + 1) ** 2} | {len(emulator.design)} | {error:.1e} | {held:.2f} |", flush=True)


def pressure_emulator(cells: int, modes: int, budgets: list[int]) -> None:
    """Latent vector to pressure in every cell, scored on new fields against the pressure's own scatter."""
    field = je.kl(je.covariance.Matern(0.5, 0.5), SQUARE, mean=1.0, modes=modes, marginal="lognormal")
    x = SQUARE.grid(cells, centres=True)

    def pressure(latent: jax.Array) -> np.ndarray:
        return np.asarray(je.simulators.darcy(field.realize(latent, x).reshape(-1, cells, cells))).reshape(
            len(latent), -1
        )

    latent = field.sample_latent(jax.random.key(0), num=200 + max(budgets))
    solved = pressure(latent)
    print("\n| solver runs | RMS error over the pressure's sd | 90% band holds |\n|---|---|---|")
    for budget in budgets:
        emulator = je.fit_gp(latent[200 : 200 + budget], solved[200 : 200 + budget], trend="linear")
        lower, upper = emulator.quantile(latent[:200], [0.05, 0.95])
        error = np.sqrt(
            np.mean((emulator.mean(latent[:200]) - solved[:200]) ** 2) / solved.var(axis=0).mean()
        )
        print(
            f"| {budget} | {error:.3f} | {np.mean((lower < solved[:200]) & (solved[:200] < upper)):.2f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.kl", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the study runs")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    graded_meshes([6] if quick else [16, 31, 61])
    field_emulator([10] if quick else list(PUBLISHED), 2 if quick else 20)
    pressure_emulator(*((5, 3, [12]) if quick else (45, 10, [100, 400])))


if __name__ == "__main__":
    main()
