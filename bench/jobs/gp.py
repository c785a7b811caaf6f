"""One Gaussian process likelihood with its gradient, beside three libraries and LAPACK's floor; and a whole fit."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

import jaxemu as je
from jaxemu._methods.gp._likelihood import Problem, objective
from jaxemu._methods.gp._sites import Groups
from jaxemu_kernels.staging import kernel

from ..harness import Row, Setting, timed

INPUTS, LENGTHSCALE, NOISE = 12, 2.0, 0.1


def scikit_learn(x: np.ndarray, y: np.ndarray) -> Callable[[], Any]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    covariance = 1.0 * kernels.Matern([LENGTHSCALE] * INPUTS, nu=2.5) + kernels.WhiteKernel(NOISE)
    model = GaussianProcessRegressor(covariance, alpha=0, optimizer=None).fit(x, y)
    return lambda: model.log_marginal_likelihood(covariance.theta, eval_gradient=True, clone_kernel=False)


def tiny_gp(x: np.ndarray, y: np.ndarray) -> Callable[[], Any]:
    import tinygp

    @jax.jit
    @jax.value_and_grad
    def likelihood(logs: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        covariance = jnp.exp(logs[-2]) * tinygp.kernels.Matern52(distance=tinygp.kernels.L2Distance())
        points = x * jnp.exp(-logs[:-2])
        return tinygp.GaussianProcess(covariance, points, diag=jnp.exp(logs[-1])).log_probability(y)

    return lambda: likelihood(np.log([LENGTHSCALE] * INPUTS + [1, NOISE]), x, y)


def gp_jax(x: np.ndarray, y: np.ndarray) -> Callable[[], Any]:
    import gpjax

    @jax.jit
    @jax.value_and_grad
    def likelihood(logs: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        covariance = gpjax.kernels.Matern52(lengthscale=jnp.exp(logs[:-2]), variance=jnp.exp(logs[-2]))
        prior = gpjax.gps.Prior(mean_function=gpjax.mean_functions.Zero(), kernel=covariance)
        model = prior * gpjax.likelihoods.Gaussian(obs_stddev=jnp.exp(logs[-1] / 2))
        return gpjax.objectives.conjugate_mll(model, gpjax.Dataset(x, y[:, None]))

    return lambda: likelihood(np.log([LENGTHSCALE] * INPUTS + [1, NOISE]), x, y)


def run(setting: Setting) -> Iterator[Row]:
    # Memory grows as the square of the sites, so that is what the scale multiplies.
    size = 40 if setting.quick else 5000 if setting.scale == 10 else round(1500 * setting.scale**0.5)
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (size, INPUTS))
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.3 * rng.normal(size=size)
    if setting.scale > 1:
        fit = timed(lambda: je.fit_hetgp(x, y), repeats=0)
        yield Row(f"heteroscedastic fit, {size} sites", fit, target="within 4 GiB")
        return

    covariance = je.covariance.Matern([LENGTHSCALE] * INPUTS)
    sites = Groups.of(x).sites(x, y[:, None])
    problem = Problem(covariance, sites, jnp.ones_like(sites.counts), ())
    position, compiled = jnp.log(jnp.array([LENGTHSCALE] * INPUTS + [1, NOISE])), kernel()(objective)
    ours = timed(lambda: compiled(position, problem), repeats=7)
    name = f"GP likelihood with gradient, n = {size}, d = {INPUTS}"

    matrix = np.asfortranarray(np.asarray(covariance.matrix(x)) + NOISE * np.eye(size))
    floor = timed(lambda: lapack.dpotri(lapack.dpotrf(matrix, lower=1)[0], lower=1), repeats=7)
    yield Row(name, ours, "LAPACK's potrf and potri", floor, "within 2.5× (0.4×)")
    for rival, build in {"scikit-learn": scikit_learn, "tinygp": tiny_gp, "GPJax": gp_jax}.items():
        theirs = timed(build(x, y))
        yield Row(name, ours, rival, theirs, "2.5×", f"their log likelihood {float(theirs.result[0]):.2f}")
