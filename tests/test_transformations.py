"""Each class of model is an argument of JAX's transformations.

`saved/test_every_model.py` passes most emulators through `vmap`, `jvp` and `scan`; the other classes follow here.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxemu as je
from saved.make import POINTS, kept
from support import assert_gradient, assert_lowers_to_cuda


def quantile(model, x, latent):
    return model.quantile(x, 0.8)


def exceedance(model, x, latent):
    return model.exceedance(x, 0.9)


def draws(model, x, latent):
    return model.sample(jax.random.key(0), x, num=1)


def realisation(model, x, latent):
    return model.realize(latent, x)


# Each class's own code, where its method's tests leave it out. Quantiles and tails rest on the mean and variance.
@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("pce", [quantile, exceedance, draws]),
        ("pce-uncertain", [quantile]),
        ("hetgp", [quantile]),
        ("kl-emulator", [draws]),
        ("kl-conditioned", [exceedance, realisation]),
        ("kl-lognormal", [quantile, exceedance, realisation]),
        ("tt-field", [exceedance]),
        ("kpca-linear", [quantile]),
        ("kpca-fixed-point", [exceedance]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.slow
def test_predictions_have_their_gradient_in_the_model_the_points_and_the_latent_vector(name, parts):
    def total(arguments):
        return sum(part(*arguments).sum() for part in parts)

    arguments = kept(name), POINTS[::2], np.array([0.3, -1.0, 0.6])
    assert_gradient(total, arguments, step=1e-8)
    assert_lowers_to_cuda(total, arguments)


def call(model, x):
    return model(x).sum()


OTHERS = {
    "train": (lambda: kept("tt-train"), call),
    "shape": (lambda: kept("tt-field").domain, call),
    "covariance": (lambda: je.covariance.Matern(0.7), lambda k, x: k.matrix(x).sum()),
    "linear PCA": (lambda: kept("kpca-linear"), lambda field, x: field.realize(x[:, 0], 5 * x).sum()),
    "law": (lambda: kept("law-gaussian"), lambda law, x: law.log_prob(x).sum()),
    "mixture": (
        lambda: je.risk.Mixture(kept("pce"), POINTS[:, None]),
        lambda mixture, x: mixture.exceedance(x[0]).sum(),
    ),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.slow
def test_other_models_pass_through_every_transformation_in_float32(name, float32):
    make, value = OTHERS[name]
    x = jnp.asarray(POINTS, jnp.float32)

    def step(model, _):
        return model, (jax.jvp(lambda x: value(model, x), (x,), (x,))[1], jax.grad(value, (0, 1))(model, x))

    pair = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), make())
    slope, (in_model, in_x) = jax.jit(jax.vmap(lambda model: jax.lax.scan(step, model, length=1)[1]))(pair)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(in_model))
    assert np.asarray(slope).all()
    np.testing.assert_allclose((np.asarray(in_x) * POINTS).sum(axis=(2, 3)), slope, rtol=1e-3)


def test_a_train_has_its_gradient_in_its_cores_and_the_points():
    assert_gradient(lambda both: call(*both) + both[0].integral(), (kept("tt-train"), POINTS))
