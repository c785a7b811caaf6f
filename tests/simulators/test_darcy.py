import jax.numpy as jnp
import numpy as np
import pytest

import jaxemu as je
from jaxemu.domains import Box
from jaxemu.simulators import darcy, darcy_flux
from support import assert_gradient, assert_lowers_to_cuda


def test_manufactured_solution_converges_at_second_order():
    def error(n):
        x, y = Box([0, 0], [1, 2]).grid((n, 2 * n), centres=True).T.reshape(2, n, 2 * n)
        wave = np.sin(np.pi * x) * np.cos(np.pi * y)
        source = np.exp(x) * (2 * np.pi**2 * wave - np.pi * np.cos(np.pi * x) * np.cos(np.pi * y) - y)
        boundary = ((0, y[0]), (np.sin(np.pi * x[:, 0]), np.sin(np.pi * x[:, 0]) + 2 * x[:, 0]))
        return np.abs(darcy(np.exp(x), source=source, boundary=boundary, size=(1, 2)) - wave - x * y).max()

    coarse, fine = error(12), error(24)
    assert fine < 3e-3
    assert 3.6 < coarse / fine < 4.4


def test_layers_in_three_dimensions_conduct_by_their_harmonic_mean():
    layers = np.array([[1.0, 1e6, 1e-3, 5.0], [2.0, 2.0, 2.0, 2.0]])
    fields = np.broadcast_to(layers[:, None, :, None], (2, 3, 4, 5))
    flows = darcy_flux(fields, boundary=((None, None), (1, 0), (None, None)))
    np.testing.assert_allclose(flows[1][:, :, -1].sum(axis=(1, 2)), 1 / (1 / layers).mean(axis=1))


def test_wells_in_a_closed_box_balance_and_have_gradients():
    field, source = np.random.default_rng(0).normal(size=(5, 5)), np.zeros((5, 5))
    source[0, 0], source[-1, -1] = 25, -25
    options = {"source": source, "boundary": ((None, None),) * 2}
    along, across = darcy_flux(np.exp(field), **options)
    np.testing.assert_allclose(np.diff(along, axis=0) + np.diff(across, axis=1), source / 25, atol=1e-12)
    assert_gradient(lambda a: (darcy(jnp.exp(a), **options) ** 2).sum(), field)


def test_gradient_in_every_argument():
    def loss(a):
        return (darcy(jnp.exp(a[0]), source=a[1], boundary=((a[2], 0), (None, 1)), size=a[3]) ** 2).sum()

    argument = (np.random.default_rng(0).normal(size=(2, 3, 4)), 0.7, np.arange(4.0), np.array([1.0, 2.0]))
    assert_gradient(loss, argument)
    assert_lowers_to_cuda(loss, argument)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"permeability": -np.ones((3, 3))}, "positive"),
        ({"permeability": np.ones(9)}, "reshape"),
        ({"permeability": np.ones((600, 600))}, "over the limit"),
        ({"source": np.ones(3)}, "source must be a number"),
        ({"boundary": (1, 0)}, "pair"),
        ({"source": 1.0, "boundary": ((None, None),) * 2}, "sum to zero"),
    ],
)
def test_bad_problems_name_the_cause(options, message):
    with pytest.raises(je.InputError, match=message):
        darcy(**{"permeability": np.ones((3, 3)), **options})
