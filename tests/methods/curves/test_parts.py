"""The laws, the basis and the reading of curves, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._methods.curves._basis import filled, principal
from jaxemu._methods.curves._data import on_common_nodes
from jaxemu._methods.curves._laws import clipped_student, law_of_sample


@pytest.mark.parametrize("ends", [(0.0, None), (None, 1.0), (0.0, 1.0)])
def test_a_clipped_student_law_has_its_moments(ends):
    location, scale = np.array([-2.0, 0.3, 4.0]), np.array([1.0, 0.5, 0.0])
    law = jax.jit(clipped_student)(location, scale, jnp.array(5.0), *ends)
    values = np.clip(location + scale * stats.t(5).ppf((np.arange(400_000)[:, None] + 0.5) / 400_000), *ends)
    np.testing.assert_allclose(law.moments, [values.mean(axis=0), values.var(axis=0)], rtol=0.01, atol=1e-9)


def test_the_law_of_a_sample_follows_a_skewed_one():
    truth, levels = stats.gamma(3), jnp.array([0.01, 0.2, 0.5, 0.95])

    @jax.jit
    def results(draws):
        law = law_of_sample(draws)
        y = jax.vmap(law.quantile)(levels)
        return y, jax.vmap(law.exceedance)(y), jax.vmap(law.log_density)(y)

    y, above, logs = (a[:, 0] for a in results(truth.ppf((np.arange(512)[:, None] + 0.5) / 512)))
    np.testing.assert_allclose(y, truth.ppf(np.asarray(levels)), rtol=0.05)
    np.testing.assert_allclose(above, 1 - levels)
    np.testing.assert_allclose(logs, truth.logpdf(np.asarray(y)), atol=0.12)


@pytest.mark.parametrize("shape", [(9, 20), (20, 9)])
def test_the_modes_are_the_singular_vectors_under_the_measure(shape):
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=shape), rng.uniform(0.1, 1, shape[1])
    scores, modes = map(np.asarray, principal(rows, weights, 12))
    np.testing.assert_allclose(np.linalg.norm(scores, axis=0)[:9], np.linalg.svd(rows * weights**0.5)[1])
    np.testing.assert_allclose(scores @ modes, rows, atol=1e-10)
    np.testing.assert_allclose((modes * weights @ modes.T)[:9, :9], np.eye(9), atol=1e-10)


def test_gaps_and_missing_ends_are_filled_from_the_other_runs():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 30)
    truth = rng.normal(size=(24, 2)) @ [np.sin(6 * times), times**2]
    gaps = (rng.uniform(size=truth.shape) < 0.2) | (times > rng.uniform(0.6, 1.6, (24, 1)))
    found = filled(np.where(gaps, np.nan, truth), np.full(30, 1 / 30), times)
    np.testing.assert_array_equal(found[~gaps], truth[~gaps])
    assert np.sqrt(np.mean((found - truth)[gaps] ** 2)) < 0.05 * truth.std()


def test_runs_of_their_own_lengths_or_times_come_to_common_nodes():
    np.testing.assert_array_equal(on_common_nodes([[1, 2, 3], [4, 5]], None)[0], [[1, 2, 3], [4, 5, np.nan]])
    values, times = on_common_nodes([[1, 2], [4, 5, 6]], [[0, 2], [0, 1, 2]])
    np.testing.assert_array_equal(values, [[1, np.nan, 2], [4, 5, 6]])
    own = [np.sort(np.random.default_rng(size).uniform(size=size)) for size in range(40, 46)]
    values, times = on_common_nodes([np.sin(3 * t) for t in own], own)
    assert np.nanmax(np.abs(values - np.sin(3 * times))) < 0.01
    np.testing.assert_array_equal(~np.isnan(values[0]), (times >= own[0][0]) & (times <= own[0][-1]))


X, Y = np.linspace(0, 1, 8), np.arange(48.0).reshape(8, 6)
BAD = {
    "times that rise": lambda: je.fit(X, Y, domain=[0, 1, 2, 2, 4, 5]),
    r"times of shape \(3,\)": lambda: je.fit(X, Y, domain=[0, 1, 2]),
    r"nodes of shape \(3, 2\)": lambda: je.fit(X, Y.reshape(8, 2, 3), domain=je.domains.Grid((3, 2))),
    "must have nodes": lambda: je.fit(X, Y, domain=je.domains.Box([0], [1])),
    "x has 7 rows": lambda: je.fit(X[1:], Y, domain=range(6)),
    "too few runs": lambda: je.fit(X[:3], Y[:3], domain=range(6)),
    "no value in any run at node 2": lambda: je.fit(X, np.where(Y % 6 == 2, np.nan, Y), domain=range(6)),
    "outside bounds": lambda: je.fit(X, Y, domain=range(6), bounds=(0, 10)),
    "leave method": lambda: je.fit(X, Y, domain=range(6), method="glam"),
    "as many times": lambda: je.fit(X, Y, domain=np.ones((8, 5))),
    "under jit": lambda: jax.jit(lambda y: je.fit(X, y, domain=np.arange(6)))(Y),
}


@pytest.mark.parametrize(("message", "call"), BAD.items(), ids=BAD)
def test_bad_input_is_named(message, call):
    with pytest.raises(je.InputError, match=message):
        call()
