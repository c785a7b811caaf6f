import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest

import jaxemu as je
from jaxemu.domains import Box, Mesh, Points
from support import assert_gradient, round_trip

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
CUBE = Box([0, 0, 0], [1, 2, 3]).mesh(2)
KUHN = [[0, 4, 6, 7], [0, 4, 5, 7], [0, 2, 6, 7], [0, 2, 3, 7], [0, 1, 5, 7], [0, 1, 3, 7]]


@pytest.mark.parametrize(
    ("points", "cells", "kind", "measure", "centroid"),
    [
        ([[0, 0], [3, 4], [3, 5]], [[0, 1], [1, 2]], "segment", 6, [1.75, 14.5 / 6]),
        ([[0, 0, 0], [2, 0, 0], [0, 3, 4]], [[0, 2, 1]], "triangle", 5, [2 / 3, 1, 4 / 3]),
        ([[0, 0], [2, 0], [1, 1], [0, 1]], [[0, 1, 2, 3]], "quadrilateral", 1.5, [7 / 9, 4 / 9]),
        ([[0, 0, 0], [1, 0, 0], [1, 3, 4], [0, 3, 4]], [[0, 1, 2, 3]], "quadrilateral", 5, [0.5, 1.5, 2]),
        (CUBE.points, KUHN, "tetrahedron", 6, [0.5, 1, 1.5]),
        (CUBE.points, CUBE.cells["hexahedron"], "hexahedron", 6, [0.5, 1, 1.5]),
    ],
)
def test_weights_integrate_linear_functions(points, cells, kind, measure, centroid):
    mesh = Mesh(points, cells)
    assert list(mesh.cells) == [kind]
    np.testing.assert_allclose(
        np.asarray(mesh.weights) @ np.c_[np.ones(len(points)), points], measure * np.r_[1, centroid]
    )


def test_a_warped_surface_is_not_taken_for_tetrahedra():
    flat = Box([-1, -1], [1, 1]).mesh(3)
    x, y = np.asarray(flat.points).T
    assert list(Mesh(np.c_[x, y, 3 * x * y], flat.cells["quadrilateral"]).cells) == ["quadrilateral"]


def test_measure_has_a_gradient_in_the_nodes():
    assert_gradient(lambda p: Mesh(p, [[0, 1, 2, 3]]).measure(), np.array(SQUARE) + 0.1 * np.eye(4, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box([0, 2], [1, 1]), "direction 1 .* reversed"),
        (lambda: Box(1, 1), "equal"),
        (lambda: Box([0, 0], [1]), "shapes"),
        (lambda: Box(0, np.inf), "upper has an infinite"),
        (lambda: Box([0, 0], [1, 1]).grid(10**5), "over the limit"),
        (lambda: Points([0, 1], [1, -1]), "row 1 is -1"),
        (lambda: Points([0, 1], [1]), "one a point"),
        (lambda: Mesh(SQUARE, [[0, 1, 7]]), "missing node, 7, in row 0"),
        (lambda: Mesh(SQUARE, [[0, 1, -1]]), "missing node, -1"),
        (lambda: Mesh(SQUARE, [[1, 2, 3, 4]]), "count from 1"),
        (lambda: Mesh(SQUARE, [[0, 1, 3, 2]]), "folds over"),
        (lambda: Mesh(SQUARE, [[0, 1, 2, 3, 0]]), "5 nodes a cell"),
        (lambda: Mesh(SQUARE, [[0, 0, 0, 0]]), "no length"),
        (lambda: Mesh(SQUARE, {"line": [[0, 1]], "triangle": [[0, 1, 2]]}), "one dimension"),
    ],
)
def test_bad_domains_name_the_cause(build, message):
    with pytest.raises(je.InputError, match=message):
        build()


def test_domains_save(tmp_path):
    for domain in (Box(0, 1), Points(SQUARE), CUBE):
        assert round_trip(domain, tmp_path).measure() == domain.measure()


@pytest.mark.usefixtures("float32")
def test_float32_keeps_the_digits_of_a_far_box():
    box = Box(1e9 + 0.25, 1e9 + 0.75)
    np.testing.assert_allclose([box.measure(), box.mesh(5).measure()], 0.5)


@pytest.mark.parametrize(("suffix", "name"), [(".vtu", 'a <b> "é"'), (".vtk", "modulus")])
def test_fields_go_to_paraview_and_the_mesh_comes_back(tmp_path, suffix, name):
    mesh = Mesh([*SQUARE, [2, 0]], {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]})
    path, draws = tmp_path / f"plate{suffix}", np.arange(10.0).reshape(2, 5)
    je.io.write_mesh(path, mesh, {name: jnp.asarray(draws[0]), "draw": draws})
    jax.tree.map(np.testing.assert_array_equal, je.io.read_mesh(path), mesh)
    data = meshio.read(path).point_data
    np.testing.assert_array_equal([data[name], data["draw_1"]], draws)
    with pytest.raises(je.InputError, match="must have shape"):
        je.io.write_mesh(path, mesh, {"modes": draws.T})


def test_reader_takes_corners_of_the_highest_cells(tmp_path):
    wedge = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 2], [1, 0, 2], [0, 1, 2]]
    meshio.write_points_cells(
        tmp_path / "a.vtu", np.array(wedge, float), [("wedge", [range(6)]), ("triangle", [[0, 1, 2]])]
    )
    np.testing.assert_allclose(je.io.read_mesh(tmp_path / "a.vtu").measure(), 1)
    six = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    meshio.write_points_cells(tmp_path / "b.vtu", np.array(six, float), [("triangle6", [range(6)])])
    np.testing.assert_allclose(je.io.read_mesh(tmp_path / "b.vtu").weights, [2 / 3] * 3 + [0] * 3)


@pytest.mark.parametrize("name", ["junk.vtu", "junk.msh", "junk.xyz", "absent.vtu"])
def test_unreadable_files_are_input_errors(tmp_path, name, capsys):
    if name.startswith("junk"):
        (tmp_path / name).write_text("not a mesh")
    with pytest.raises(je.InputError, match="cannot read"):
        je.io.read_mesh(tmp_path / name)
    assert capsys.readouterr() == ("", "")
