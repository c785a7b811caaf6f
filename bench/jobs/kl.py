"""50 modes on a triangle mesh beside OpenTURNS, and draws beside GSTools and a bare product."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed

SQUARE = je.domains.Box([0, 0], [1, 1])
LENGTHSCALE = 0.2


def triangles(side: int) -> je.domains.Mesh:
    """The unit square with `side` nodes each way."""
    quads = SQUARE.mesh(side).cells["quadrilateral"]
    return je.domains.Mesh(SQUARE.grid(side), np.r_[quads[:, :3], quads[:, [0, 2, 3]]])


def run(setting: Setting) -> Iterator[Row]:
    side, modes, num = (9, 6, 10) if setting.quick else (round(51 * setting.scale**0.5), 50, 1000)
    mesh, key, covariance = triangles(side), jax.random.key(0), je.covariance.Matern(LENGTHSCALE, nu=1.5)
    fit = timed(lambda: je.kl(covariance, mesh, modes=modes), repeats=5 if setting.scale == 1 else 1)
    draws = timed(lambda: fit.result.sample(key, num=num), repeats=30)
    latent, loadings = fit.result.sample_latent(key, num=num), fit.result.modes().T
    bare = timed(lambda: latent @ loadings, repeats=30)
    names = f"KL, {modes} modes, {side**2} nodes", f"{num} field draws, {side**2} nodes"
    yield Row(names[1], draws, "the bare matrix product", bare, "within 1.5× (0.67×)")
    if setting.scale > 1:
        yield Row(names[0], fit, errors=f"{fit.result.report.route}, error {fit.result.report.error:.1e}")
        return

    import gstools
    import openturns as ot

    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    their_mesh = ot.Mesh(np.array(mesh.points), mesh.cells["triangle"].tolist())

    def their_fit() -> np.ndarray:
        algorithm = ot.KarhunenLoeveP1Algorithm(
            their_mesh, ot.MaternModel([LENGTHSCALE] * 2, [1.0], 1.5), 0.0
        )
        algorithm.setNbModes(modes)
        algorithm.run()
        return np.array(algorithm.getResult().getEigenvalues())

    theirs = timed(their_fit)
    t, w = np.polynomial.legendre.leggauss(12 if setting.quick else 50)
    x, roots = np.stack(np.meshgrid(t, t), -1).reshape(-1, 2) / 2, np.sqrt(np.outer(w, w).ravel() / 4)
    truth = np.linalg.eigvalsh(roots[:, None] * np.asarray(covariance.matrix(x)) * roots)[::-1][:modes]
    ours, rival = (np.abs(np.asarray(v) / truth - 1).max() for v in (fit.result.eigenvalues, theirs.result))
    yield Row(
        names[0], fit, "OpenTURNS, SPECTRA", theirs, "5×", f"eigenvalues off by {ours:.1e}, rival {rival:.1e}"
    )

    # GSTools measures a Matérn's distance in sqrt(nu), not sqrt(2 nu). Its draws cost the same each.
    generator = gstools.SRF(gstools.Matern(dim=2, len_scale=LENGTHSCALE / 2**0.5, nu=1.5))
    few, seeds = min(num, 10), iter(range(10**6))
    some = timed(
        lambda: [generator(np.array(mesh.points).T, seed=next(seeds)) for _ in range(few)], repeats=1
    )
    whole = type(some)(some.cold * num / few, 0.0, some.warm * num / few, some.peak_mib)
    lost = f"we leave out {fit.result.report.lost_variance:.1%} of the variance"
    yield Row(names[1], draws, f"GSTools, scaled from {few} draws", whole, "100×", lost)
