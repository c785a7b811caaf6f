import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import jaxemu as je
from jaxemu._inputs import tfp
from jaxemu._methods.polynomial import exponents
from jaxemu._methods.polynomial.basis import Space

LAWS = [
    stats.uniform(2, 3),
    stats.norm(1e3, 2),
    stats.lognorm(0.5, loc=1, scale=3),
    stats.gamma(2.5, scale=4),
    stats.expon(1, 2),
    stats.beta(2, 5, loc=-1, scale=4),
    stats.beta(0.5, 0.5),
    stats.beta(1, 1),
    stats.triang(0.3, 5, 2),
    stats.truncnorm(-1, 2),
    stats.gumbel_r(3, 2),
    stats.weibull_min(1.5, scale=2),
    stats.t(3),
]


def grams(inputs, twins, degree, reach):
    """Each input's Gram matrix, by the trapezoidal rule in normal scores of its twin in SciPy."""
    scores = np.linspace(-reach, reach, 3001)
    x = np.stack([np.where(scores < 0, law.ppf(ndtr(scores)), law.isf(ndtr(-scores))) for law in twins], 1)
    space = Space.of(x, None, inputs, str)
    terms = np.kron(np.eye(len(twins), dtype=np.int8), np.arange(degree + 1, dtype=np.int8)[:, None])
    psi = np.asarray(jax.jit(lambda basis, u: basis(u))(space.basis(terms), space.columns.read(x)))
    psi = psi.reshape(len(twins), degree + 1, -1)
    return (psi * stats.norm.pdf(scores) * (scores[1] - scores[0])) @ psi.transpose(0, 2, 1)


def test_bases_are_orthonormal_under_scipy_laws():
    np.testing.assert_allclose(grams(LAWS, LAWS, 4, 8.0), np.tile(np.eye(5), (len(LAWS), 1, 1)), atol=1e-4)


@pytest.mark.usefixtures("lenient")
def test_bases_are_orthonormal_under_tfp_laws():
    tfd, f = tfp.distributions(), np.float64
    pairs = [
        (tfd.Uniform(-np.pi, np.pi), stats.uniform(-np.pi, 2 * np.pi)),
        (tfd.Normal(1.0, 2.0), stats.norm(1, 2)),
        (tfd.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
        (tfd.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
        (tfd.Exponential(2.0), stats.expon(scale=0.5)),
        (tfd.Beta(2.0, 4.0), stats.beta(2, 4)),
        (tfd.Gumbel(f(1), f(2)), stats.gumbel_r(1, 2)),
        (tfd.Triangular(f(0), f(4), f(1)), stats.triang(0.25, 0, 4)),
    ]
    np.testing.assert_allclose(
        grams(*zip(*pairs, strict=True), 2, 6.5), np.tile(np.eye(3), (8, 1, 1)), atol=2e-3
    )


@pytest.mark.parametrize(
    ("dimension", "degree", "q"), [(1, 5, 0.5), (3, 6, 1.0), (4, 7, 0.75), (3, 9, 0.5), (2, 0, 1.0)]
)
def test_hyperbolic_sets_equal_a_full_enumeration(dimension, degree, q):
    every = itertools.product(range(degree + 1), repeat=dimension)
    expected = {term for term in every if sum(a**q for a in term) <= degree**q + 1e-9}
    terms = exponents.hyperbolic(np.ones(dimension, bool), degree, q)
    assert set(map(tuple, terms.tolist())) == expected
    assert exponents.count(dimension, degree, q) == len(terms) == len(expected)
    assert not terms[0].any()


def test_a_latin_hypercube_has_one_point_in_every_slice():
    x = np.asarray(je.designs.latin_hypercube(jax.random.key(0), LAWS, num=64))
    for law, column in zip(LAWS, x.T, strict=True):
        np.testing.assert_array_equal(np.sort(np.floor(64 * law.cdf(column))), np.arange(64))


def test_a_sobol_design_is_a_net_and_batches_over_keys():
    keys, box = jax.random.split(jax.random.key(1), 3), je.domains.Box([0, -4], [4, 0])
    batch = np.asarray(jax.vmap(lambda key: je.designs.sobol(key, box, num=16))(keys))
    assert all(len(set(map(tuple, np.floor(x)))) == 16 for x in batch)
    np.testing.assert_allclose(batch[1], je.designs.sobol(keys[1], box, num=16))
    assert not np.allclose(batch[0], batch[1])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([3.0], r"inputs\[0\]"),
        ([stats.uniform(1, -1)], "invalid"),
        ([], "0 law"),
    ],
)
def test_bad_laws_are_named(inputs, message):
    with pytest.raises(je.InputError, match=message):
        je.designs.latin_hypercube(jax.random.key(0), inputs, num=4)
