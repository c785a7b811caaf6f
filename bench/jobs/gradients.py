"""What a gradient costs beside its forward pass, through each fit and through a prediction of each kind."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np

import jaxemu as je

from .. import tt_examples
from ..harness import Row, Setting, timed
from . import kl, spectral_study

Case = tuple[str, Callable[[Any], jax.Array], Any]
KEY = jax.random.key(0)


def gaussian_processes(size: int) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-1, 1, (size, 6)), rng.uniform(-1, 1, (10 * size, 6))
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.2 * np.exp(x[:, 3]) * rng.normal(size=size)
    model = je.fit_gp(x, y, noise=True)
    yield f"a GP's quantile at {len(new)} points, in x", lambda x: model.quantile(x, 0.9).sum(), new
    yield f"`fit_hetgp` on {size} sites, in y", lambda y: je.fit_hetgp(x, y).variance(new[:50]).sum(), y


def spectral() -> Iterator[Case]:
    new = je.designs.sobol(KEY, spectral_study.SIMULATOR.inputs, num=256)
    x, y, _ = spectral_study.simulate(KEY, new)
    field = spectral_study.fit(x, y)
    yield "`fit_spectral`, in y", lambda y: spectral_study.fit(x, y).variance(new).sum(), y
    yield "a spectral field's exceedance, in x", lambda x: field.exceedance(x, 5.0).sum(), x.reshape(-1, 3)


def expansions() -> Iterator[Case]:
    mesh, saddle, u = kl.triangles(51), tt_examples.saddle(), np.array([[0.3, 0.6]])
    matern, gaussian = je.covariance.Matern(kl.LENGTHSCALE, nu=1.5), je.covariance.Gaussian(1.0)
    yield "`kl` on 2601 nodes, in the covariance", lambda k: je.kl(k, mesh, modes=50).variance()[17], matern
    yield (
        "`tt_kl`, in the shape",
        lambda shape: je.tt_kl(gaussian, shape, key=KEY, modes=12, rank=40).variance(u)[0],
        saddle,
    )


def kernel_pca() -> Iterator[Case]:
    fields = np.asarray(je.simulators.channels(KEY, num=300, shape=(45, 45)), float)
    field = je.fit_kpca(fields, latent="gaussian").smooth()
    latent, options = field.sample_latent(KEY, num=64), {"latent": "gaussian", "preimage": "neighbours"}
    yield "64 default kernel PCA fields, in the latent vector", lambda z: field.realize(z).var(), latent
    yield "`fit_kpca`, in the fields", lambda f: je.fit_kpca(f, **options).realize(latent).var(), fields


def run(setting: Setting) -> Iterator[Row]:
    if setting.scale > 1:
        return
    groups = [gaussian_processes(400), spectral(), expansions(), kernel_pca()]
    for name, function, argument in [next(gaussian_processes(30))] if setting.quick else chain(*groups):
        forward, slope = (
            timed(partial(jax.jit(f), argument), repeats=2) for f in (function, jax.grad(function))
        )
        yield Row(name, slope, "its forward pass", forward, "within 5× (0.2×)")
