import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

from jaxemu._inputs import quasi


def scipys(num, dimension, bits):
    engine = qmc.Sobol(dimension, bits=bits, seed=np.random.default_rng(0))
    return engine.random_base2((num - 1).bit_length())[:num]


@pytest.mark.parametrize("bits", [30, 32])
@pytest.mark.parametrize(("num", "dimension"), [(1, 3), (2, 1), (100, 7), (4096, 40), (8, 1200)])
def test_the_net_is_scipys(num, dimension, bits):
    np.testing.assert_array_equal(quasi.sobol_net(num, dimension, bits) / 2**32, scipys(num, dimension, bits))


def test_the_net_does_without_scipys_table(monkeypatch):
    def moved():
        raise FileNotFoundError

    monkeypatch.setattr(quasi, "_table", moved)
    np.testing.assert_array_equal(quasi.sobol_net.__wrapped__(50, 9) / 2**32, scipys(50, 9, 30))


def test_each_column_of_the_normal_sample_holds_the_same_quantiles():
    expected = ndtri((np.arange(64) + 0.5) / 64)
    np.testing.assert_allclose(np.sort(quasi.normal_points(64, 5), axis=0).T, np.tile(expected, (5, 1)))
    assert quasi.normal_points(64, 0).shape == (64, 0)
