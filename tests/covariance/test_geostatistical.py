"""The spherical model, the nugget and rotations."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import jaxemu as je
from jaxemu.covariance import Exponential, Nugget, Spherical

X = np.random.default_rng(0).uniform(size=(30, 3))


def test_spherical_with_a_nugget_follows_its_formula():
    scaled = X / [0.5, 1.0, 0.7]
    r = np.minimum(cdist(scaled, scaled), 1)
    matrix = (Spherical([0.5, 1.0, 0.7], 2.0) + Nugget(0.3)).matrix(X)
    np.testing.assert_allclose(matrix, 2 * (1 - 1.5 * r + 0.5 * r**3) + 0.3 * np.eye(30), atol=1e-14)


@pytest.mark.parametrize(("degrees", "size"), [(30.0, 2), (30.0, 3), ([30.0, -20.0, 75.0], 3)])
def test_rotation_is_about_z_and_then_about_the_covariances_own_axes(degrees, size):
    angles = np.pad(np.atleast_1d(degrees), (0, 3 - np.size(degrees)))
    axes = Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()[:size, :size]
    k, x = Exponential([2.0, 0.5, 0.1][:size]) + Nugget(0.2), X[:, :size]
    np.testing.assert_allclose(k.rotated(degrees).matrix(x), k.matrix(x @ axes), atol=1e-13)


def test_derivatives_in_the_range_the_angle_and_the_nugget():
    def matrix(lengthscale, angle, nugget):
        return (Spherical(lengthscale).rotated(angle) + Nugget(nugget)).matrix(X[:8, :2])

    check_grads(jax.jit(matrix), (np.array([0.9, 0.4]), 25.0, 0.1), order=1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Spherical(1.0).matrix(np.eye(4)), "not positive definite for 4 inputs"),
        (lambda: Spherical(1.0).rotated([1, 2]), "one angle, or three"),
        (lambda: Spherical(1.0).rotated([1, 2, 3]).matrix(X[:, :2]), "one angle in 2-D"),
        (lambda: Spherical(1.0).rotated(10).matrix(X[:, 0]), "1 input"),
        (lambda: Nugget(-1.0), "must be positive"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
