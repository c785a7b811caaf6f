"""Awkward numbers, for the methods that are given a function, an ensemble or samples."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxemu as je
from jaxemu.covariance import Gaussian
from jaxemu.domains import Box, Points

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
U, CLOUD = RNG.uniform(0.05, 0.95, (8, 2)), RNG.uniform(size=(32, 2))
LENGTHS, LATENT, SQUARE = np.array([1.0, 0.7]), np.array([[1.0, -0.5, 0.3, 0.7]]), Box([0, 0], [1, 1])
UNITS = [(np.array([1e-6, 2e11]), np.zeros(2)), (np.ones(2), np.array([0, 1e7]))]
EXPANSIONS = {
    "kl": lambda covariance, box: je.kl(covariance, box, modes=4),
    "tt_kl": lambda covariance, box: je.tt_kl(covariance, box, key=KEY, modes=4),
}
expansions = pytest.mark.parametrize("expand", EXPANSIONS.values(), ids=EXPANSIONS)


@expansions
@pytest.mark.parametrize(("scale", "shift"), UNITS)
def test_one_latent_vector_is_one_field_in_any_units(expand, scale, shift):
    field = expand(Gaussian(scale * LENGTHS, 1e-18), Box(shift, shift + scale))
    expected = expand(Gaussian(LENGTHS), SQUARE).realize(LATENT, U)
    np.testing.assert_allclose(
        1e9 * np.asarray(field.realize(LATENT, U * scale + shift)), expected, atol=1e-6
    )


@expansions
def test_a_field_is_finite_far_outside_and_refuses_other_shapes(expand):
    field = expand(Gaussian(LENGTHS), SQUARE)
    assert np.isfinite([field.realize(LATENT, far * U) for far in (-3, 1e3, 1e300)]).all()
    for x in (U[0], U[:, :1], np.c_[U, U[:, 0]], U * np.nan, U[:0]):
        with pytest.raises(je.InputError, match=r"^x "):
            field.mean(x)


def test_a_cloud_may_repeat_its_points_and_name_its_columns():
    expected = je.kl(Gaussian(LENGTHS), Points(CLOUD[:16]), modes=4).realize(LATENT, U)
    twice = pd.DataFrame(np.r_[CLOUD[:16], CLOUD[15::-1] + 1e-12], columns=["a", "b"])
    field = je.kl(Gaussian(LENGTHS), Points(twice), modes=4)
    np.testing.assert_allclose(field.realize(LATENT, pd.DataFrame({"b": U[:, 1], "a": U[:, 0]})), expected)


@pytest.mark.parametrize(("scale", "shift"), UNITS)
def test_a_train_is_the_same_in_any_units(scale, shift):
    weights = np.array([1, 2]) / scale
    train = je.tt_cross(lambda p: 1e-9 * jnp.sin((p - shift) @ weights), Box(shift, shift + scale), key=KEY)
    np.testing.assert_allclose(1e9 * np.asarray(train(U * scale + shift)), np.sin(U @ [1, 2]), atol=1e-6)
    assert np.isfinite(train(1e300 * U)).all()


@pytest.mark.parametrize("kernel", ["gaussian", "linear"])
def test_fields_that_all_agree_give_that_field(kernel):
    image = RNG.normal(size=(4, 4))
    field = je.fit_kpca([image.tolist()] * 16, kernel)
    assert field.report.modes == 0
    np.testing.assert_allclose(field.sample(KEY, num=2), [image, image], atol=1e-14)


@pytest.mark.parametrize("kind", ["auto", "gaussian", "parametric", "kde", "hermite", "nonparametric"])
def test_samples_that_all_agree_give_that_vector(kind):
    law = je.latent.fit([[3, -7]] * 20, kind)
    np.testing.assert_allclose(law.transform(U), np.tile([3, -7], (8, 1)), atol=1e-12)


ELSEWHERE = """
import sys, numpy as np, jax, jaxemu as je
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(1)
models = [
    je.kl(je.covariance.Gaussian([1.0, 0.7]), je.domains.Points(rng.uniform(size=(16, 2))), modes=4),
    je.fit_kpca(rng.normal(size=(16, 4, 4)), "linear", modes=3, latent="gaussian"),
]
leaves = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(models)])
"""


def test_another_process_finds_the_same_modes(tmp_path):
    subprocess.run(
        [sys.executable, "-c", ELSEWHERE + "np.save(sys.argv[1], leaves)", tmp_path / "a"], check=True
    )
    exec(ELSEWHERE, here := {})
    np.testing.assert_allclose(np.load(tmp_path / "a.npy"), here["leaves"], atol=1e-9)
