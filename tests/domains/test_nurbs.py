import jax
import jax.numpy as jnp
import numpy as np
import pytest
from geomdl import NURBS
from scipy.interpolate import BSpline

import jaxemu as je
from jaxemu.domains import Nurbs
from support import assert_gradient, assert_lowers_to_cuda, round_trip
from tt_examples import ARC, ARC_WEIGHTS, LINEAR, QUADRATIC, saddle, shell

KNOTS = [[0, 0, 0, 0, 0.3, 0.3, 1, 1, 1, 1], [0, 0, 0, 0.6, 1, 1, 1]]


@pytest.fixture(scope="module")
def wavy():
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(np.arange(6.0), np.arange(4.0), [0.0], indexing="ij"), axis=-1)[:, :, 0]
    return Nurbs(KNOTS, grid + 0.2 * rng.normal(size=grid.shape), rng.uniform(0.6, 1.5, (6, 4)))


def test_points_and_jacobians_equal_geomdl(wavy):
    other = NURBS.Surface()
    other.degree_u, other.degree_v = wavy.degrees
    weights = np.asarray(wavy.weights)[..., None]
    other.set_ctrlpts(np.dstack([wavy.control_points * weights, weights]).reshape(-1, 4).tolist(), 6, 4)
    other.knotvector_u, other.knotvector_v = KNOTS
    u = np.vstack([np.random.default_rng(1).random((12, 2)), [[0, 0], [1, 1], [0.3, 0.6]]])
    expected = [other.derivatives(*row, order=1) for row in u]
    np.testing.assert_allclose(wavy(u), [d[0][0] for d in expected], atol=1e-13)
    np.testing.assert_allclose(wavy.jacobian(u), [np.c_[d[1][0], d[0][1]] for d in expected], atol=1e-12)


def test_unclamped_knots_on_any_range_give_their_valid_span():
    knots, points = [2, 2.5, 3, 4, 4.2, 5, 6, 6.5, 7], np.random.default_rng(2).normal(size=(5, 4))
    u = np.linspace(0, 1, 9)
    np.testing.assert_allclose(Nurbs(knots, points)(u), BSpline(knots, points, 3)(4 + u), atol=1e-13)


def test_measures():
    np.testing.assert_allclose(saddle().measure(), 1.2807892753, rtol=1e-9)
    np.testing.assert_allclose(shell().measure(), np.pi / 6 * (1.2**3 - 1), rtol=1e-12)
    ring = np.stack([ARC, 2 * ARC])
    for points in (ring, ring[::-1]):  # Right-handed and left-handed.
        shape = Nurbs([LINEAR, QUADRATIC], points, [ARC_WEIGHTS] * 2)
        np.testing.assert_allclose(shape.measure(), 3 * np.pi / 4, rtol=1e-12)


def test_inversion_finds_the_closest_point_also_at_a_pole_and_a_seam():
    solid = shell()
    u = np.vstack([np.random.default_rng(3).random((40, 3)), [[0, 0, 0], [1, 1, 0.999], [0.5, 0.2, 1]]])
    found = solid.invert(np.vstack([solid(u)[:-1], [[2, 2, 2]]]))
    np.testing.assert_allclose(found[:-1], u[:-1], atol=1e-9)
    np.testing.assert_allclose(solid(found)[-1], 1.2 / 3**0.5, atol=1e-9)
    np.testing.assert_allclose(solid(solid.invert(solid(u))), solid(u), atol=1e-12)
    loop = Nurbs([0, 0, 0.01, 0.5, 1, 1], [[0, 0], [1, 0], [0, 1], [0, 0]])
    np.testing.assert_allclose(loop.invert(loop([1e-7, 1 - 1e-5]))[:, 0], [1e-7, 1 - 1e-5], atol=1e-12)


def test_gradients_in_control_points_weights_and_points():
    def total(arguments):
        points, weights, u, target = arguments
        arc = Nurbs([0, 0, 0, 0.4, 1, 1, 1], points, weights)
        return arc.measure() + jnp.sin(arc(u)).sum() + arc.jacobian(u).sum() + arc.invert(target).sum()

    points = np.array([[1.0, 0], [1, 0.5], [0.5, 1], [0, 1]])
    arguments = points, np.array([1, 0.8, 0.9, 1]), np.array([0.0, 0.7, 1.0]), np.array([[0.9, 0.8]])
    assert_gradient(total, arguments)
    assert_lowers_to_cuda(total, arguments)


def test_float32_at_a_collapsed_edge(float32):
    cone = Nurbs([LINEAR, QUADRATIC], [np.zeros((3, 3)), 1e-6 * np.c_[ARC, np.ones(3)]], [ARC_WEIGHTS] * 2)
    value, gradient = jax.jit(jax.value_and_grad(Nurbs.measure))(cone)
    np.testing.assert_allclose(value, 1e-12 * np.pi * 2**0.5 / 4, rtol=1e-4)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_save_mesh_export_and_plot(wavy, tmp_path):
    assert round_trip(wavy, tmp_path).knots == wavy.knots
    je.io.write_mesh(tmp_path / "shape.vtu", wavy.mesh((5, 3)), {"u": wavy.grid((5, 3))[:, 0]})
    np.testing.assert_allclose(je.io.read_mesh(tmp_path / "shape.vtu").points, wavy(wavy.grid((5, 3))))
    outline, coloured = je.plot.shape([wavy, wavy]), je.plot.field(lambda x: x[:, 2], [wavy, wavy])
    assert len(outline.lines) == 4
    assert set(np.asarray(coloured.collections[0].get_array())) == {0, 1}
    je.plot._axes.pyplot().close("all")


@pytest.mark.parametrize(
    ("knots", "points", "weights", "cause"),
    [
        ([0, 0, 1, 0.5], [0, 1], None, "must not decrease"),
        ([0, 1], [0, 1], None, "degree -1"),
        ([0, 0, 0, 1, 1], [0, 1], None, "degree 2"),
        ([0, 0, 0, 1, 1], [0, 1, 2], None, "repeats 0 3 times"),
        ([0, 1, 1, 2], [0, 1], None, "no valid span"),
        ([0, 0, np.nan, 1], [0, 1], None, "NaN"),
        (3, [0, 1], None, "one knot vector a direction"),
        ([LINEAR, LINEAR], np.zeros((4, 2)), None, "an axis for each"),
        (LINEAR, [0, 1], [1, 0], "positive"),
        (LINEAR, [0, 1], [1, 1, 1], "one a control point"),
        ([0] * 41 + [1] * 41, np.arange(41), None, "over the limit"),
    ],
)
def test_malformed_patches_are_refused(knots, points, weights, cause):
    with pytest.raises(je.InputError, match=cause):
        Nurbs(knots, points, weights)


def test_bad_parameters_are_refused(wavy):
    with pytest.raises(je.InputError, match=r"has 2\.5 in row 0.*invert"):
        wavy([[2.5, 0.1]])
    with pytest.raises(je.InputError, match="single point"):
        wavy([0.5, 0.5])
