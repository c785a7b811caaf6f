"""`write_field`, read back by other libraries."""

import meshio
import numpy as np
import pandas as pd
import pytest

import jaxemu as je

GRID = je.domains.Grid((4, 3), [10.0, 0.25], [512345.5, -2.0])
DECK = "*Node\n70, 0, 0\n20, 2, 0\n30, 2, 1\n100000001, 0, 3\n50, 3, 0\n*Element, type=CPS4\n1, 70, 20, 30, 100000001\n"


def ramp(points):
    return points[:, 0] - 512345 + 100 * points[:, 1]


@pytest.mark.parametrize("suffix", [".vtk", ".vtu"])
def test_a_grids_values_lie_in_their_cells(suffix, tmp_path):
    je.io.write_field(tmp_path / f"f{suffix}", GRID, {"k": ramp(GRID.points).reshape(4, 3)})
    read = meshio.read(tmp_path / f"f{suffix}")
    centres = read.points[read.cells[0].data].mean(axis=1)
    np.testing.assert_allclose(np.ravel(read.cell_data["k"][0]), ramp(centres), atol=1e-9)


def test_a_gslib_grid_keeps_its_geometry_and_realisations(tmp_path):
    draws = np.random.default_rng(0).normal(size=(2, 4, 3))
    je.io.write_field(tmp_path / "f.gslib", GRID, {"k": draws})
    np.testing.assert_array_equal(je.io.read_gslib(tmp_path / "f.gslib")["k"], draws)
    header = (tmp_path / "f.gslib").read_text().splitlines()[1].split()
    assert list(map(float, header)) == [1, 4, 3, 1, 512345.5, -2, 0, 10, 0.25, 1, 2]


def test_a_mesh_keeps_its_numbers_through_saving_in_float32(float32, tmp_path):
    (tmp_path / "m.inp").write_text(DECK + "*Element, type=CPS3\n2, 20, 50, 30\n")
    je.save(tmp_path / "m", je.io.read_mesh(tmp_path / "m.inp"))
    mesh, numbers = je.load(tmp_path / "m"), [70, 20, 30, 100000001, 50]
    for suffix in (".csv", ".dat", ".vtu"):
        je.io.write_field(tmp_path / f"f{suffix}", mesh, {"=E": np.arange(5.0)})
    assert pd.read_csv(tmp_path / "f.csv").to_dict("list") == {
        "node": numbers,
        "x": [0, 2, 2, 0, 3],
        "y": [0, 0, 1, 3, 0],
        "'=E": [0, 1, 2, 3, 4],
    }
    assert je.io.read_gslib(tmp_path / "f.dat")["node"].tolist() == numbers
    assert meshio.read(tmp_path / "f.vtu").point_data["node"].tolist() == numbers
    # A trapezium and a triangle.
    np.testing.assert_allclose(mesh.centres().points, [[5 / 6, 13 / 12], [7 / 3, 1 / 3]], rtol=1e-6)
    np.testing.assert_allclose(mesh.centres().weights, [4, 0.5], rtol=1e-6)
    for suffix in (".csv", ".vtu"):
        je.io.write_field(tmp_path / f"c{suffix}", mesh, {"E": [[7.0, 8.0]]})
    assert pd.read_csv(tmp_path / "c.csv")[["node2", "E_0"]].to_numpy().tolist() == [[20, 7], [50, 8]]
    assert np.ravel(meshio.read(tmp_path / "c.vtu").cell_data["E_0"]).tolist() == [7, 8]


@pytest.mark.parametrize(
    ("name", "variables", "message"),
    [
        ("f.png", {"k": np.zeros((4, 3))}, "path must end"),
        ("f.csv", {"k": np.zeros((3, 4))}, "must have shape"),
        ("f.csv", {"x": np.zeros((4, 3))}, "uses for the geometry"),
        ("f.dat", {"a": np.zeros((4, 3)), "b": np.zeros((2, 4, 3))}, "as many realisations"),
    ],
)
def test_bad_input(name, variables, message, tmp_path):
    with pytest.raises(je.InputError, match=message):
        je.io.write_field(tmp_path / name, GRID, variables)
    assert not list(tmp_path.iterdir())
