"""Past a stated limit, the refusal comes before the memory is taken."""

import tracemalloc
import zipfile

import jax
import numpy as np
import pytest

import jaxemu as je
from jaxemu._cli._fields import read_fields

KEY, BOX, SMOOTH = jax.random.key(0), je.domains.Box([0, 0], [1, 1]), je.covariance.Gaussian(1.0)
WIDE = np.random.default_rng(0).uniform(size=(64, 100))


def vast(*shape):
    return np.broadcast_to(0.0, shape)


def assert_refused_cheaply(call, message="over the limit"):
    with pytest.raises(je.InputError, match=message):
        call()  # The first call imports what it needs.
    tracemalloc.start()
    try:
        with pytest.raises(je.InputError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


CALLS = {
    "basis": lambda: je.fit_pce(WIDE, WIDE[:, 0], degree=20, q=0.5),
    "common basis": lambda: je.fit_spectral(WIDE, WIDE.T, degree=60, q=0.9),
    "terms": lambda: je.fit_spectral(WIDE, WIDE.T, terms=10**6),
    "runs": lambda: je.fit_pce(vast(10**9, 10), vast(10**9)),
    "trajectories": lambda: je.fit_spectral(np.arange(10**5), vast(10**4, 10**5)),
    "dense sites": lambda: je.fit_hetgp(np.arange(10**5), np.arange(10**5), solver="dense"),
    "fields": lambda: je.fit_kpca(vast(1000, 3000, 3000)),
    "modes": lambda: je.kl(SMOOTH, BOX, modes=10**9),
    "rank of a train": lambda: je.tt_cross(lambda p: p[0], BOX, key=KEY, rank=10**6),
    "rank of a field": lambda: je.tt_kl(SMOOTH, BOX, key=KEY, rank=10**6),
    "points": lambda: je.domains.Points(vast(10**8, 3)),
    "nodes": lambda: je.domains.Mesh(vast(10**8, 3), [[0, 1]]),
    "grid": lambda: BOX.grid(10**6),
    "design": lambda: je.designs.sobol(KEY, BOX, num=10**10),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_problem_that_is_too_large(call):
    assert_refused_cheaply(call)


@pytest.mark.parametrize("read", [je.io.read_table, je.io.read_gslib, je.io.read_nurbs])
def test_a_file_that_is_too_large(tmp_path, monkeypatch, read):
    monkeypatch.setattr("jaxemu._files.paths.MAX_FILE_BYTES", 2**24)
    with open(tmp_path / "file", "wb") as file:
        file.truncate(2**25)
    assert_refused_cheaply(lambda: read(tmp_path / "file"))


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (je.io.read_gslib, "90000 90000 9\n1\nv\n0\n", "over the limit"),
        (je.io.read_gslib, "1000 1000 1000\n1\nv\n0\n", "do not fill"),
        (je.io.read_gslib, "title\n9999999999\nv\n0\n", "over the limit"),
        (je.io.read_nurbs, "2 2 1 0 0\n1 1\n90000 90000\n0 0 1 1\n", "over the limit"),
        (je.io.read_nurbs, "2 2 1 0 0\n9999999999 1\n2 2\n0 0 1 1\n", "cut short"),
        (je.io.read_nurbs, "2 2 9999999999 0 0\n", "over the limit"),
    ],
)
def test_a_header_that_declares_too_much(tmp_path, read, text, message):
    (tmp_path / "file").write_text(text)
    assert_refused_cheaply(lambda: read(tmp_path / "file"), message)


def test_an_array_that_declares_too_much(tmp_path):
    with zipfile.ZipFile(tmp_path / "fields.npz", "w") as archive, archive.open("a.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (999,) * 3}
        )
    assert_refused_cheaply(lambda: read_fields(tmp_path / "fields.npz", None, None), "cut short")
