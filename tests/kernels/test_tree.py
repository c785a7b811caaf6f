import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree

from jaxemu_kernels.gp import tree


def search(points, present, queries, count, before=None):
    def run(points, queries):
        order = tree.arrange(points, jnp.asarray(present))
        above = tree.levels(tree.boxes(points, order), order, count)
        rates = jnp.ones_like(points[0])
        return order, jax.vmap(lambda q: tree.nearest(q, points, rates, order, above, count, before))(queries)

    return jax.device_get(jax.jit(run)(points, queries))


@pytest.mark.parametrize(("dimension", "share"), [(1, 1.0), (2, 0.995), (8, 0.7)])
def test_the_neighbours_are_mostly_those_of_an_exact_search(dimension, share):
    rng = np.random.default_rng(dimension)
    points, queries = rng.normal(size=(20_000, dimension)), rng.normal(size=(100, dimension))
    order, found = search(points, np.ones(len(points)), queries, 32)
    assert np.array_equal(np.sort(order[order >= 0]), np.arange(len(points)))
    exact = KDTree(points).query(queries, 32)[1]
    assert np.mean(found[:, 0] == exact[:, 0]) >= 0.95
    assert np.mean([np.isin(ours, theirs).mean() for ours, theirs in zip(found, exact, strict=True)]) >= share


def test_a_site_is_its_own_nearest_neighbour_in_a_clustered_design():
    rng = np.random.default_rng(0)
    points = rng.standard_t(1.5, size=(20_000, 12))
    found = search(points, np.ones(len(points)), points[::20], 16)[1]
    assert np.array_equal(found[:, 0], np.arange(len(points))[::20])


def test_padding_and_later_places_are_never_found():
    points = np.random.default_rng(0).uniform(size=(100, 2))
    order, found = search(points, 1.0 * (np.arange(100) % 4 > 0), points[:5], 40, jnp.int32(26))
    assert not (order[order >= 0] % 4 == 0).any()
    for row in found:
        assert set(row) == {-1, *order.reshape(-1)[:26]}
