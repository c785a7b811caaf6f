"""The variogram of `random_field`'s draws, from one cell to the range, and kernel PCA's draws through wells."""

import argparse

import jax
import numpy as np

import jaxemu as je
from jaxemu.covariance import Exponential, Gaussian, Matern, Nugget, Spherical

from ..jobs.field_mesh import irregular


def variogram_error(covariance: je.covariance.Covariance, domain: object, reach: float, num: int) -> str:
    """The largest relative error over lags that double up to `reach`, each of 4000 pairs of nodes."""
    from scipy.spatial import KDTree

    field, rng = je.random_field(covariance, domain), np.random.default_rng(0)  # pyright: ignore[reportArgumentType]
    points = np.asarray(field.domain.points, float)  # pyright: ignore[reportAttributeAccessIssue]
    draws, tree = np.reshape(field.sample(jax.random.key(0), num=num), (num, -1)), KDTree(points)
    errors, first = [], rng.integers(len(points), size=4000)
    ways = rng.normal(size=points[first].shape)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    for lag in np.geomspace(np.median(tree.query(points[first], 2)[0][:, 1]), reach, 7):
        second, zero = tree.query(points[first] + lag * ways)[1], 0 * points[:1]
        model = np.asarray(covariance.matrix(np.r_[zero, points[first] - points[second]], zero))[:, 0]
        errors.append(
            np.mean((draws[:, first] - draws[:, second]) ** 2) / 2 / np.mean(model[0] - model[1:]) - 1
        )
    return f"{field.report.route} | {field.report.error:.1%} | {np.abs(errors).max():.1%}"


def variograms(quick: bool) -> None:
    side, num = (12, 5) if quick else (128, 500)
    plane = {
        "exponential": Exponential(0.05),
        "spherical": Spherical(0.15),
        "spherical, 30% nugget": Spherical(0.15, 0.7) + Nugget(0.3),
        "exponential, 10 : 1, rotated": Exponential([0.1, 0.01]).rotated(25),
        "Matérn 5/2": Matern(0.06),
        "Gaussian": Gaussian(0.08),
    }
    domains = {"grid": je.domains.Grid((side, side), 1 / side), "mesh": irregular(side)}
    print("| covariance | domain | route | reported | in the draws |\n|---|---|---|---|---|")
    for name, covariance in list(plane.items())[: 1 if quick else None]:
        for kind, domain in domains.items():
            print(f"| {name} | {kind} | {variogram_error(covariance, domain, 0.15, num)} |", flush=True)
    if not quick:
        cloud = je.domains.Points(np.random.default_rng(0).uniform(size=(16_000, 3)))
        for kind, domain in {"3-D grid": je.domains.Grid((26, 26, 24), 1 / 25), "3-D cloud": cloud}.items():
            print(
                f"| exponential | {kind} | {variogram_error(Exponential(0.1), domain, 0.3, num)} |",
                flush=True,
            )


def wells(quick: bool) -> None:
    """Wells are read from fields that the fit did not see."""
    count, side, truths = (40, 12, 1) if quick else (1000, 45, 5)
    fields = np.asarray(je.simulators.channels(jax.random.key(0), num=count + truths, shape=(side, side)))
    field = je.fit_kpca(fields[truths:], modes=4 if quick else 30, latent="gaussian")
    key, rng = jax.random.key(1), np.random.default_rng(0)
    free = np.asarray(field.sample(key, num=200))
    print("\n| wells | honoured | connectedness kept | variance kept | misfit |\n|---|---|---|---|---|")
    for size in (3,) if quick else (5, 20, 50):
        rows = []
        for truth in fields[:truths]:
            cells = np.unravel_index(rng.choice(side**2, size, replace=False), truth.shape)
            given = field.condition(np.transpose(cells), truth[cells])
            draws = np.asarray(given.sample(key, num=200))
            connected = je.metrics.connectedness(draws) / je.metrics.connectedness(free)
            honoured = np.mean(draws[:, *cells] == truth[cells])
            rows.append([honoured, connected, draws.var(0).mean() / free.var(0).mean(), given.report.misfit])
        print("| {} | {:.0%} | {:.0%} | {:.0%} | {:.2f} |".format(size, *np.mean(rows, axis=0)), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the study runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    variograms(options.quick)
    wells(options.quick)
