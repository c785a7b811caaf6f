"""Meshes as Gmsh, Abaqus and VTK write them, against measures known in closed form."""

import json
import re
from pathlib import Path

import meshio
import numpy as np
import pytest

import jaxemu as je
from jaxemu.io._meshes import read, read_numbered_mesh
from jaxemu.io._meshes.pieces import polygons
from jaxemu.io._meshes.stream import Stream

FILES = Path(__file__).with_name("files")
EXPECTED = json.loads((FILES / "expected.json").read_text())["meshes"]
CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
SQUARE = "*Node\n1, 0, 0\n2, 2, 0\n3, 2, 1\n4, 0, 1\n"
PLATE = SQUARE + "*Element, type=CPS4\n1, 1, 2, 3, 4\n"


def parts(path):
    """The nodes and cells without a `Mesh`, which compiles for every new size."""
    return read._joined([piece for piece in read._pieces(path.read_bytes(), path) if len(piece.points)])


def written(folder, text, name="job.inp"):
    (folder / name).write_text(text)
    return folder / name


def measure(points, cells):
    """By splitting each cell into simplices, which is exact for flat faces."""
    splits = {
        "quadrilateral": [[0, 1, 2], [0, 2, 3]],
        "hexahedron": [[0, a, b, 6] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
    }
    total = 0.0
    for kind, nodes in cells.items():
        corners = points[np.concatenate([nodes[:, rows] for rows in splits.get(kind, [slice(None)])])]
        edges = corners[:, 1:] - corners[:, :1]
        total += np.linalg.svd(edges, compute_uv=False).prod(axis=1).sum() / [1, 2, 6][edges.shape[1] - 1]
    return total


@pytest.mark.parametrize("name", EXPECTED)
def test_a_mesh_has_its_measure_and_its_cells(name):
    points, cells = parts(FILES / name)
    assert sum(map(len, cells.values())) == EXPECTED[name]["cells"]
    np.testing.assert_allclose(measure(points, cells), EXPECTED[name]["measure"], rtol=1e-6)


def test_instances_are_placed_and_keep_their_numbers():
    mesh, numbers, instances = read_numbered_mesh(FILES / "abaqus_instances.inp")
    np.testing.assert_allclose(mesh.measure(), 4.5)
    np.testing.assert_array_equal(
        [mesh.points.min(axis=0), mesh.points.max(axis=0)], [[0, 0, 0], [7, 2, 0.75]]
    )
    assert numbers.tolist() == [*range(1, 9)] * 3
    assert instances[::8].tolist() == ["Block-1", "Block-2", "Block-3"]


FAMILIES = {
    (
        0,
        1,
    ): "B21 B31 B31H B31OS B23 B33 PIPE21 PIPE31 ELBOW31 FRAME3D T2D2 T3D2H DC1D2 SAX1 MAX1 R2D2 RAX2 RB3D2",
    (0, None, 1): "B22 B32 B32R B32OSH PIPE32 ELBOW32 T2D3 T3D3 DC1D3 AC1D3 SAX2 DSAX2 MGAX2",
    (0, 1, 2): "CPE3 CPS3T CAX3 CGAX3 CPEG3 DC2D3 DCAX3 AC2D3 S3 S3R STRI3 DS3 M3D3 R3D3 SFM3D3",
    (0, 1, 2, *[None] * 3): "CPE6M CPS6 CAX6H DC2D6 STRI65 S6 DS6 M3D6",
    (0, 1, 2, 3): "CPE4RH CPS4I CAX4P CGAX4R DCC2D4 ACAX4 COH2D4 COHAX4 GKPS4 S4 S4R5 S4RSW DS4 M3D4R R3D4",
    (0, 1, 2, 3, *[None] * 4): "CPE8RP CPS8 CAX8R CPEG8 DC2D8 S8R S8R5 M3D8",
    (0, 1, 2, 3, *[None] * 5): "S9R5 M3D9R",
    (0, 1, 3, 4): "C3D4 C3D4H DC3D4 AC3D4",
    (0, 1, 3, 4, *[None] * 6): "C3D10 C3D10MH C3D10HS DC3D10",
    (0, 1, 2, 3, 4): "C3D5",
    (0, 1, 3, 4, 5, 7): "C3D6 DC3D6 SC6R COH3D6 GK3D6",
    (0, 1, 3, 4, 5, 7, *[None] * 9): "C3D15 DC3D15",
    (0, 1, 3, 4, 5, 7, *[None] * 12): "C3D15V",
    tuple(range(8)): "C3D8 C3D8RT C3D8P DC3D8 DCC3D8 EC3D8R SC8R CSS8 COH3D8 Q3D8",
    (*range(8), *[None] * 12): "C3D20R DC3D20 AC3D20",
    (*range(8), *[None] * 19): "C3D27R",
}


@pytest.mark.parametrize(("nodes", "names"), FAMILIES.items())
@pytest.mark.parametrize("end", ["", ","])
def test_every_family_of_abaqus_elements_gives_its_corners(tmp_path, nodes, names, end):
    listed = "".join(f"{10 * i + 10}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate([*CUBE, [9, 9, 9]]))
    words = [str(90 if node is None else 10 * node + 10) for node in nodes]
    lines = ",\n".join(", ".join(part) for part in (words[:15], words[15:]) if part) + end
    for name in names.split():
        path = written(tmp_path, f"*NODE\n{listed}*ELEMENT, TYPE={name}\n1, {lines}\n2, {lines}\n")
        ((cell,),) = parts(path)[1].values()
        assert list(dict.fromkeys(cell)) == [node for node in nodes if node is not None], name


@pytest.mark.parametrize(
    ("deck", "size", "upper"),
    [
        (PLATE.lower().replace(",", " ,").replace("\n", "\n** a remark\n\n"), 2, [2, 1]),
        (PLATE.replace("type", "elset=A,\ntype") + "*Node Output\nU\n*Element Output\nS\n", 2, [2, 1]),
        (
            PLATE.replace("1, 0, 0", "1").replace("2, 2, 0", "2, 2.D0,,") + "*Element, type=MASS\n7, 1\n",
            2,
            [2, 1],
        ),
        ("*Element, type=CPS4\n1, 1, 2, 3, 4\n" + SQUARE + "*Node\n3, 2, 2\n4, 0, 2\n", 4, [2, 2]),
        (SQUARE + "*Element, type=B21\n1, 1, 2, 4\n2, 2, 3, 4\n", 3, [2, 1]),
        ("*System\n5, 0, 0, 5, 1, 0\n" + PLATE, 2, [5, 2]),
        ("*System\n5, 1, 0\n" + PLATE, 2, [7, 2]),
        ("*System\n0, 0, 0, 1, 0, 0\n0, 0, 1\n" + PLATE, 2, [2, 0, 1]),
        ("*Node, system=C\n1, 0, 0\n2, 2, 0\n3, 2, 90\n*Element, type=CPS3\n1, 1, 2, 3\n", 2, [2, 2]),
        (
            "*Node\n1, 0, 0\n5, 4, 0\n31, 0, 3\n35, 4, 3\n*Ngen, nset=low\n1, 5\n*Ngen, nset=top\n31, 35, 1\n"
            "*Nfill, bias=0.5\nLOW, top, 3, 10\n*Element, type=CPE4\n1, 1, 2, 12, 11\n*Elgen\n1, 4, 1, 1, 3, 10, 4\n",
            12,
            [4, 3],
        ),
        (  # The mesh stands in the instance, and another part is never placed.
            f'*Part, name="A, b"\n*End Part\n*Part, name=spare\n{PLATE}*End Part\n*Assembly\n'
            f'*Instance, name=i, part="a, B"\n0, 3, 0\n0, 3, 0, 1, 3, 0, 180\n{PLATE}*End Instance\n'
            "*Node\n1, 1, 1\n*Element, type=CONN2D2\n1, i.1, 1\n*End Assembly\n",
            2,
            [2, 3],
        ),
    ],
)
def test_an_abaqus_deck_as_people_write_it(tmp_path, deck, size, upper):
    points, cells = parts(written(tmp_path, deck))
    np.testing.assert_allclose([measure(points, cells), *points.max(axis=0)], [size, *upper], atol=1e-12)


def test_included_files_stand_in_place_of_their_keyword(tmp_path):
    (tmp_path / "mesh").mkdir()
    written(tmp_path, SQUARE.removeprefix("*Node\n"), "mesh/nodes.txt")
    written(tmp_path, "1, 1, 2, 3, 4\n", "mesh/cells.txt")
    written(tmp_path, "*Node\n*Include, input=nodes.txt\n", "mesh/part.inp")
    deck = '*INCLUDE, INPUT="mesh\\part.inp"\n*Element, type=S4R, input=mesh/cells.txt\n'
    assert measure(*parts(written(tmp_path, deck))) == pytest.approx(2)


def test_an_index_joins_files_and_counts_their_overlap_once(tmp_path):
    def index(kind, *entries):
        sets = "".join(f'<DataSet {time} file="{FILES / name}"/>' for time, name in entries)
        return written(tmp_path, f'<VTKFile type="{kind}"><{kind}>{sets}</{kind}></VTKFile>', "index")

    blocks = index("vtkMultiBlockDataSet", ("", "parallel.pvtu"), ("", "parallel_0.vtu"))
    assert measure(*parts(blocks)) == pytest.approx(7)
    series = index("Collection", ('timestep="0"', "parallel_0.vtu"), ('timestep="1"', "two_pieces.vtu"))
    assert measure(*parts(series)) == pytest.approx(2)


@pytest.mark.parametrize("sides", range(4, 12))
def test_polygons_of_any_shape_keep_their_area(sides):
    rng = np.random.default_rng(sides)
    angles = (np.arange(sides) + rng.uniform(0, 0.9, (20, sides))) * 2 * np.pi / sides
    corners = rng.uniform(0.1, 1, angles.shape) * np.exp(1j * angles)
    shoelace = (corners.conj() * np.roll(corners, -1, axis=1)).imag.sum() / 2
    points = np.c_[corners.real.ravel(), corners.imag.ravel()] @ np.linalg.qr(rng.normal(size=(3, 3)))[0][:2]
    blocks = polygons(points, np.arange(len(points)).reshape(20, sides))
    found = sum(measure(points, {shape.replace("quad", "quadrilateral"): nodes}) for shape, nodes in blocks)
    np.testing.assert_allclose(found, shoelace)


def test_numbers_are_whole_across_the_windows_in_which_they_are_read():
    values = np.random.default_rng(0).normal(size=3000)
    stream = Stream((" " * 37).join(map(repr, values.tolist())).encode())
    np.testing.assert_array_equal(
        np.concatenate([stream.numbers(n, "f8") for n in (1, 999, 0, 2000)]), values
    )


@pytest.mark.parametrize(
    "name", ["gmsh41_saveall.msh", "abaqus_two_parts.inp", "polydata.vtk", "two_pieces.vtu"]
)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("ascii", "\r")])
def test_a_mesh_that_an_editor_saved(tmp_path, name, encoding, end):
    (tmp_path / name).write_text((FILES / name).read_text(), encoding, newline=end)
    np.testing.assert_equal(parts(tmp_path / name), parts(FILES / name))


@pytest.mark.parametrize("name", ["a.stl", "a.obj", "a.bdf", "a.inp", "a.vtk", "a.vtu", "a.msh"])
def test_what_meshio_writes_is_read(tmp_path, name):
    meshio.write_points_cells(tmp_path / name, np.array(CUBE, float), [("triangle", [[0, 1, 2], [0, 2, 3]])])
    assert measure(*parts(tmp_path / name)) == pytest.approx(1)


LEGACY = "# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 2 float\n0 0 0 1 0 0\n"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", PLATE.replace("CPS4", "U1"), "line 6 of a.inp, elements of type U1 are not supported"),
        ("a.inp", PLATE + "*Ncopy, old set=a\n", "NCOPY in line 8 of a.inp, it is not supported"),
        ("a.inp", PLATE.replace("2, 2, 0", "2, <width>, 0"), "*PARAMETER are not supported"),
        ("a.inp", PLATE.replace("3, 4\n", "3, 5\n"), "uses node 5"),
        ("a.inp", PLATE.replace("3, 4\n", "3\n"), "fewer than the 4 nodes"),
        ("a.inp", "*Include, input=b.inp\n", "includes b.inp, which is not there"),
        ("a.inp", "*Include, input=a.inp\n", "includes itself"),
        ("a.inp", "*Part, name=a\n" + PLATE, "cut short"),
        ("a.inp", SQUARE, "domains.Points"),
        ("a.msh", "$MeshFormat\n3 0 8\n$EndMeshFormat\n", "version 3 of Gmsh's format is not supported"),
        ("a.vtk", LEGACY + "CELLS 1 3\n2 0 1\nCELL_TYPES 1\n42\n", "polyhedra are not supported"),
        ("a.vtk", LEGACY + "CELLS 1 3\n2 0 2\nCELL_TYPES 1\n3\n", "nodes outside"),
        ("a.pvtu", '<VTKFile type="PUnstructuredGrid"><Piece Source="b.vtu"/></VTKFile>', "b.vtu: No such"),
        ("a.step", "ISO-10303-21;\n", ".step files are not supported"),
        ("a.bdf", "BEGIN BULK\nGRID,1,,0.,0.,0.\nINCLUDE 'b'\nENDDATA\n", "INCLUDE lines are not supported"),
    ],
)
def test_what_cannot_be_read_is_named_and_never_called_damaged(tmp_path, name, text, message):
    with pytest.raises(je.InputError, match=re.escape(message)) as caught:
        je.io.read_mesh(written(tmp_path, text, name))
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


@pytest.mark.parametrize("name", [name for name in EXPECTED if not name.endswith(".inp")])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    data = (FILES / name).read_bytes()
    for share in (0.1, 0.3, 0.5, 0.7) if name != "vtk51_binary_ghost.vtk" else (0.1, 0.5):
        (tmp_path / name).write_bytes(data[: int(share * len(data))])
        with pytest.raises(je.InputError, match="cannot read"):
            je.io.read_mesh(tmp_path / name)
