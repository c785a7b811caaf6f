"""`jaxemu field`, and what `jaxemu sample` writes of it."""

import io
import shutil
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import jaxemu as je
from jaxemu._cli._structure import Structure, trend

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

FILES = Path(__file__).parents[1] / "io" / "files"
GRID = "--grid 40,20 --spacing 5,1 --origin 500000,0"
RNG = np.random.default_rng(0)
CELLS = np.c_[np.divmod(RNG.choice(800, 250, replace=False), 20)]
WELLS = CELLS * [5, 1] + [500_000, 0]
CORRELATION = np.exp(-cdist(WELLS / [20, 2], WELLS / [20, 2]))
SCORES = np.linalg.cholesky(CORRELATION) @ RNG.normal(size=250)


def measure(values):
    table = {
        "id": range(len(values)),
        "Northing (m)": WELLS[: len(values), 1],
        "Easting (m)": WELLS[: len(values), 0],
    }
    pd.DataFrame(table | {"cu": values}).to_csv("wells.csv", index=False)


def numbers(err, flag):
    return [float(text) for text in err.split("Field: ")[1].split(f"--{flag} ")[1].split()[0].split(",")]


def test_a_field_on_a_grid_has_its_flags_and_is_written_with_its_geometry(command):
    assert command(f"field {GRID} --lengthscale 20,2 --mean -3e1 --sd 2 --save m")[:2] == (0, "")
    assert command("sample m --num 200 --seed 0 --out draws.npy")[0] == 0
    scores = (np.load("draws.npy") + 30) / 2
    moments = [
        scores.mean(),
        scores.var(),
        (scores[:, 4:] * scores[:, :-4]).mean(),
        (scores[..., 1:] * scores[..., :-1]).mean(),
    ]
    np.testing.assert_allclose(moments, [0, 1, np.exp(-1), np.exp(-0.5)], atol=0.05)
    assert command("sample m --num 200 --seed 0 --out draws.gslib")[0] == 0
    assert "40 20 1 500000.0 0.0 0.0 5.0 1.0 1.0 200" in Path("draws.gslib").read_text()[:200]


@pytest.mark.slow
def test_a_field_on_a_mesh_keeps_the_numbers_of_its_nodes(command):
    shutil.copy(FILES / "abaqus_two_parts.inp", "part.inp")
    assert (
        command("field part.inp --covariance Spherical --lengthscale 2 --angle 30 --nugget 0.1 --save m")[0]
        == 0
    )
    table = pd.read_csv(io.StringIO(command("sample m --num 2 --seed 0")[1]))
    assert list(table) == ["instance", "node", "x1", "x2", "draw1", "draw2"]
    assert command("sample m --num 2 --seed 0 --out draws.vtu")[0] == 0
    written = meshio.read("draws.vtu")
    np.testing.assert_allclose(written.point_data["draw_1"], table.draw2)
    np.testing.assert_allclose(written.points[:, :2], table[["x1", "x2"]])


@pytest.mark.slow
def test_measurements_correct_only_the_lengthscale_that_they_contradict(command):
    measure(50 + 5 * SCORES)
    status, _, err = command(f"field {GRID} --lengthscale 20,2 --data wells.csv --output cu --save m")
    assert (status, numbers(err, "lengthscale"), "warning" in err) == (0, [20, 2], False)
    weights = np.linalg.solve(CORRELATION, np.ones(250))
    mean = weights @ SCORES / weights.sum()
    sd = np.sqrt((SCORES - mean) @ np.linalg.solve(CORRELATION, SCORES - mean) / 249)
    field, away = je.load("m"), [[0.0, 0.0]]
    np.testing.assert_allclose(
        [field.mean(away), np.sqrt(field.variance(away))], [[50 + 5 * mean], [5 * sd]], 1e-6
    )
    assert command("sample m --num 2 --seed 0 --out draws.npy")[0] == 0
    np.testing.assert_allclose(np.load("draws.npy")[1, *CELLS.T], 50 + 5 * SCORES, atol=1e-4)

    err = command(f"field {GRID} --lengthscale 20,30 --data wells.csv --output cu --save m")[2]
    assert "contradict --lengthscale" in err
    assert numbers(err, "lengthscale") == [20, pytest.approx(2, rel=0.4)]
    err = command(f"field {GRID} --lengthscale 20,30 --fixed --data wells.csv --output cu --save m")[2]
    assert numbers(err, "lengthscale") == [20, 30]


@pytest.mark.slow
def test_a_positive_field_is_fitted_by_its_logarithm(command):
    measure(np.exp(SCORES))
    assert "--log keeps it positive" in command(f"field {GRID} --data wells.csv --output cu --save m")[2]
    err = command(f"field {GRID} --data wells.csv --output cu --log --save m")[2]
    np.testing.assert_allclose(numbers(err, "lengthscale"), [20, 2], rtol=0.5)
    field = je.load("m")
    np.testing.assert_allclose(
        np.log(field.quantile([[0.0, 0.0]], [0.1587, 0.8413]))[:, 0], [-1, 1], atol=0.4
    )
    np.testing.assert_allclose(field.mean([[0.0, 0.0]]), numbers(err, "mean"), rtol=1e-3)
    assert command("sample m --num 2 --seed 0 --out draws.npy")[0] == 0
    np.testing.assert_allclose(np.load("draws.npy")[1, *CELLS.T], np.exp(SCORES), rtol=1e-4)


def test_a_trend_is_found_with_its_slope_and_seldom_where_there_is_none():
    structure = Structure("exponential", (20.0, 2.0), None, None)
    factor = np.linalg.cholesky(CORRELATION[:60, :60])
    draws = np.random.default_rng(1).normal(size=(200, 60)) @ factor.T
    assert sum(trend(structure, WELLS[:60], draw) is not None for draw in draws) <= 6
    assert trend(structure, WELLS[:60], draws[0] + WELLS[:60, 1] / 2) == (1, pytest.approx(0.5, abs=0.1))


@pytest.mark.slow
def test_a_trend_and_guessed_coordinates_are_named(command):
    measure(50 + SCORES + WELLS[:, 1])
    Path("wells.csv").write_text(Path("wells.csv").read_text().replace("Easting", "along"))
    err = command(f"field {GRID} --lengthscale 20,2 --data wells.csv --output cu --save m")[2]
    assert "taken to be Northing (m), along (m)" in err
    err = command(f"field {GRID} --lengthscale 20,2 --data wells.csv --output cu --inputs a*,N* --save m")[2]
    assert "a unit along axis 2" in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--lengthscale 2", "either a MESH file or --grid"),
        ("wells.csv --lengthscale 2", "wells.csv"),
        (f"{GRID}", "--lengthscale is needed"),
        (f"{GRID} --lengthscale 1,2,3", "3 numbers for 2 axes"),
        (f"{GRID} --lengthscale -1,2", "--lengthscale must be above 0"),
        (f"{GRID} --lengthscale 2 --covariance cubic", "invalid choice"),
        (f"{GRID} --lengthscale 2 --nugget 30", "a share of the variance"),
        (f"{GRID} --lengthscale 2 --angle 1,2,3", "one angle in 2-D"),
        (f"{GRID} --lengthscale 2 --log --mean 3", "both a positive --mean and --sd"),
        (f"{GRID} --lengthscale 2 --data wells.csv", "--data needs --output"),
        (f"{GRID} --data wells.csv --output cu", "too few to show the range"),
        (f"{GRID} --data wells.csv --output cu --log", "line 3: column 'cu' has -1.0"),
        (f"{GRID} --data wells.csv --output cu --save wells.csv", "would be overwritten"),
        ("--grid 40,20 --data wells.csv --output cu", "far outside the domain, 0 to 39 by 0 to 19"),
        ("--grid 4,4,4 --data wells.csv --output cu", "name as many columns"),
        ("--grid 99999,99999 --lengthscale 2", "over the limit"),
    ],
)
def test_bad_input_is_refused(refused, flags, cause):
    measure([1.0, -1.0, 2.0, 3.0])
    assert cause in refused(f"field --save m {flags}")
