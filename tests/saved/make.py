"""Small models of every kind, kept as files with the numbers that they give.

`python tests/saved/make.py NAME ...` writes those models in the current format; without names it writes all, and a
study. The folders of released versions never change.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxemu as je
from jaxemu._methods.glam import fit_glam
from jaxemu._methods.spce import fit_spce
from jaxemu._model.predictive import normal
from jaxemu._model.training import keep_held_out
from jaxemu._storage import FORMAT_VERSION

HERE = Path(__file__).parent
POINTS = np.array([[0.2, 0.3], [0.5, 0.9], [0.8, 0.4]])


def newest_files():
    """From each model's name to its file in the latest format that has it."""
    return {path.stem: path for path in sorted(HERE.glob("version-*/*.jaxemu"))}


def kept(name):
    return je.load(newest_files()[name])


def expected(path):
    own = path.with_suffix(".json")
    return (
        json.loads(own.read_text())
        if own.exists()
        else json.loads(path.with_name("expected.json").read_text())[path.stem]
    )


def results(model):
    """Numbers that depend on all of a model's arrays, and on no random generator."""
    if isinstance(model, je.latent.Law):
        draws = model.transform(POINTS)
        return [draws, model.log_prob(draws)]
    if isinstance(model, je.Inputs):
        return [model.from_normal(np.cos(np.arange(3.0 * model.dimension)).reshape(3, -1))]
    if isinstance(model, je.RandomField):
        latent = np.cos(np.arange(2.0 * model.law.dimension)).reshape(2, -1)
        return [model.realize(latent, POINTS), model.variance(POINTS)]
    if isinstance(model, je.Emulator):
        return [model.mean(POINTS), model.variance(POINTS)]
    return [model(POINTS)]


def replication(key):
    return {"draw": jax.random.uniform(key), "pair": (jax.random.key_data(key), True)}


def models():
    rng, key, k = np.random.default_rng(0), jax.random.key(0), je.covariance
    x = pd.DataFrame(rng.uniform(0.05, 0.95, (24, 2)), columns=["a", "b"])
    smooth, box = np.sin(3 * x.a + x.b).to_numpy(), je.domains.Box([0, 0], [1, 1])
    noisy = np.exp(smooth + 0.3 * x.a.to_numpy() * rng.normal(size=24))
    curves = rng.gamma(2, size=(20, 1)) * smooth + rng.normal(size=(20, 1)) + 0.05 * rng.normal(size=(20, 24))
    uneven = np.c_[np.geomspace(0.01, 1, 9), np.full(9, 0.5)]
    decays = np.exp(-np.linspace(4, 8, 12)[:, None] * uneven[:, 0])
    pairs = rng.normal(size=(60, 2)).cumsum(axis=1) ** [1, 2]
    facies = je.simulators.channels(key, num=12, shape=(8, 8))
    saddle = je.domains.Nurbs([[0, 0, 1, 1]] * 2, [[[0, 0, 0], [1, 0, 0.3]], [[0, 1, 0.3], [1, 1, 0]]])
    mesh = box.mesh(5)
    on_mesh = je.kl(
        k.Matern(0.7) + 0.5 * k.Gaussian(1.0) * k.PowerExponential(2.0), mesh, mean=np.arange(25.0), modes=3
    )
    return {
        "pce": lambda: je.fit_pce(
            x, smooth, [stats.lognorm(0.6, scale=0.4), stats.beta(2, 2)], degree=3, q=1
        ),
        "with-runs": lambda: keep_held_out(
            je.fit_pce(x, smooth, degree=1, q=1), normal(jnp.zeros(24), jnp.ones(24)), smooth
        ),
        "inputs-vine": lambda: je.Inputs.from_data(np.c_[pairs[:, 0], pairs[:, 0] + np.sqrt(pairs[:, 1])]),
        "inputs": lambda: je.Inputs({"a": (0, 1), "b": ["u", "v"], "c": stats.norm()}, {("a", "c"): 0.5}),
        "glam": lambda: fit_glam(x, noisy, degree=1),
        "spce": lambda: fit_spce(x, noisy, degree=1),
        "pce-uncertain": lambda: je.fit_pce(x, smooth, degree=3, q=1, terms=5),
        "spectral-smooth": lambda: je.fit_spectral(uneven, decays, modes=2, latent="gaussian"),
        "spectral": lambda: je.fit_spectral(x, curves, modes=2, latent="kde"),
        "gp": lambda: je.fit_gp(x, noisy, k.Matern(1.0), trend="linear", noise=True),
        "gp-fixed": lambda: je.fit_gp(x, smooth, k.Exponential(1.0), fixed=True),
        "gp-rotated": lambda: je.fit_gp(x, noisy, k.Spherical(1.0).rotated(20) + k.Nugget(0.1)),
        "gp-neighbours": lambda: je.fit_gp(x, noisy, k.Matern(1.0), noise=True, neighbours=8),
        "hetgp-replicates": lambda: je.fit_hetgp(pd.concat([x[:12]] * 2, ignore_index=True), noisy),
        "hetgp": lambda: je.fit_hetgp(x, noisy, transform="log"),
        "hetgp-er-se": lambda: je.fit_hetgp(x, noisy, k.Matern(1.0), method="er-se"),
        "fit": lambda: je.fit(
            *(lambda x: (x, np.c_[je.simulators.queue(key, x), je.simulators.two_modes(key, x[:, 0])]))(
                np.random.default_rng(1).uniform(0.1, 0.9, (120, 2))
            )
        ),
        "curves": lambda: je.fit(x, np.outer(smooth, np.arange(6.0)) ** 2, domain=np.arange(6.0)),
        "kl-analytic": lambda: je.kl(k.Exponential(1.0, separable=True), box, mean=lambda p: p[0], modes=3),
        "kl-products": lambda: je.kl(k.Gaussian(1.0), box, modes=3),
        "kl-mesh": lambda: on_mesh,
        "kl-lognormal": lambda: je.kl(
            k.Gaussian(1.0, 0.2), je.domains.Points(x.to_numpy()), 1.0, 3, marginal="lognormal"
        ),
        "kl-gamma": lambda: je.kl(k.Gaussian(1.0), mesh, modes=3, marginal=stats.gamma(5)),
        "kl-rotated": lambda: je.kl(k.Spherical([2.0, 1.0]).rotated(30) + k.Nugget(0.1), mesh, modes=3),
        "kl-grid": lambda: je.kl(k.Gaussian(1.0), je.domains.Grid((4, 3), 0.3, 0.1), modes=3),
        "kl-function": lambda: je.kl(lambda a, b: 1 + a @ b, mesh, modes=3),
        "kl-emulator": lambda: je.emulate_field(lambda p: jnp.sin(p.sum(axis=1)), mesh, key=key, num=12),
        "kl-kriged": lambda: on_mesh.condition([[0.5, 0.5]], [10.0], noise=0.1),
        "random-grid": lambda: je.random_field(k.Exponential(0.3), je.domains.Grid((4, 4), 0.3), padding=2),
        "random-mapped": lambda: je.random_field(
            k.Exponential(0.5), mesh, 2.0, marginal="lognormal", neighbours=6
        ).condition([[0.4, 0.4]], [3.0]),
        "random-correlated": lambda: je.correlated_fields(
            k.Exponential(0.5), mesh, {"a": stats.norm(), "b": stats.lognorm(0.3)}, -0.5
        ).condition([[0.4, 0.4]], {"a": [1.0]}),
        "tt-train": lambda: je.tt_cross(lambda p: jnp.sin(p.sum()), box, key=key),
        "tt-field": lambda: je.tt_kl(
            k.Gaussian(2.0), saddle, key=key, modes=3, tol=1e-3, third_cumulant=lambda a, b, c: 0.3 + 0 * a[0]
        ),
        "kpca": lambda: je.fit_kpca(facies, modes=3, latent="gaussian"),
        "kpca-wells": lambda: je.fit_kpca(
            facies + 2 * facies[::-1] * (1 - facies), modes=3, latent="gaussian", patches=(2,)
        ).condition([[3, 3]], [0]),
        "kpca-continuous": lambda: je.fit_kpca(rng.normal(size=(12, 4, 4)), modes=3, latent="gaussian"),
        "kpca-neighbours": lambda: je.fit_kpca(facies, modes=3, latent="hermite", preimage="neighbours"),
        "kpca-fixed-point": lambda: je.fit_kpca(facies, modes=3, latent="gaussian", preimage="fixed-point"),
        "kpca-linear": lambda: je.fit_kpca(facies, "linear", modes=3, latent="gaussian"),
        **{
            f"law-{kind}": lambda kind=kind: je.latent.fit(pairs, kind)
            for kind in ("gaussian", "kde-vine", "nonparametric")
        },
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, makers = HERE / f"version-{FORMAT_VERSION}", models()
    folder.mkdir(exist_ok=True)
    for name in sys.argv[1:] or makers:
        je.save(folder / f"{name}.jaxemu", model := makers[name]())
        (folder / f"{name}.json").write_text(
            json.dumps([np.asarray(r).tolist() for r in results(model)]) + "\n"
        )
    if not sys.argv[1:]:
        je.replicate(replication, jax.random.key(7), num=5, batch=3, out=folder / "study")
