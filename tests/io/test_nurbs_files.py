import contextlib
import json
import re

import equinox as eqx
import numpy as np
import pytest
from geomdl import exchange

import jaxemu as je
from support import public_data
from tt_examples import ARC, ARC_WEIGHTS, LINEAR, QUADRATIC

RING = je.domains.Nurbs([LINEAR, QUADRATIC], np.stack([ARC, 3 * ARC]), [[1, 0.75, 1], [1, 0.75, 0.625]])
BODY = """1 2
2 3
0.0 0.0 1.0 1.0
0.0 0.0 0.0 1.0 1.0 1.0
1.0 3.0 0.75 2.25 0.0 0.0
0.0 0.0 0.75 2.25 1.0 1.875
1.0000 1.0000 0.7500 0.7500 1.0000 0.6250
"""
TEXT = "# nurbs mesh v.2.1\n# Größe\n2 2 1 0 0\nPATCH 1\n" + BODY
CURVE = {
    "degree": 2,
    "knotvector": QUADRATIC,
    "control_points": {"points": ARC.tolist(), "weights": ARC_WEIGHTS.tolist()},
}


def geomdl_text(**changes):
    return json.dumps({"shape": {"type": "curve", "count": 1, "data": [CURVE | changes]}})


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "shape").write_bytes(content if isinstance(content, bytes) else content.encode())
        return je.io.read_nurbs(tmp_path / "shape")

    return read


def commas(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text)


DIALECTS = {
    "2.1": TEXT,
    "0.6": "# nurbs mesh v.0.6\n2 1\n" + BODY,
    "0.7": "# nurbs mesh v.0.7\n2 1 0 1\n" + BODY + "SUBDOMAIN 1\n1\n",
    "no version, old": "2 1 0\n" + BODY,
    "no version, new": "2 2 1\n" + BODY,
    "title": "2024 ring, final\n\n" + TEXT,
    "no last line break": TEXT.rstrip(),
    "mark and CRLF": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "code page and CR": TEXT.replace("\n", "\r").encode("cp1252"),
    "tabs": TEXT.replace(" ", "\t").replace("\n", "\t\t\n\n"),
    "commas": TEXT.replace(" ", ",").replace("\n", ",,\n"),
    "comma and space": TEXT.replace(" ", ", "),
    "decimal commas": commas(TEXT),
    "semicolons": commas(TEXT).replace(" ", ";"),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', TEXT.replace(" ", ",")),
    "Fortran": TEXT.replace("2.25", "0.225D+01").replace("1.875", "1875.d-3"),
    "wrapped rows": TEXT.replace("0.75 2.25", "0.75\n2.25"),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects_read_the_same(read, dialect):
    assert eqx.tree_equal(read(DIALECTS[dialect]), [RING])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.replace("2 3\n", "2000000 3000000\n"), "over the limit"),
        (TEXT.replace("2 2 1 0", "2 2 999999999 0"), "over the limit"),
        (TEXT.replace("2 2 1 0", "2 2 2 0"), "cut short"),
        (TEXT.replace("2 2 1 0", "2 2 1 3"), "0 of the 3 interfaces"),
        (TEXT + "PATCH 2\n" + BODY, "goes on after"),
        (TEXT.replace("1.0 3.0", "1.0"), "line 9 should hold the 6 coordinates"),
        (TEXT.replace("3.0", "nan"), "line 9 has 'nan'"),
        (TEXT.replace("0.0 0.0 1.0 1.0\n", "0.0 0.0 1.0 0.5\n"), "in patch 1, knots.0. must not decrease"),
        (TEXT.replace("0.6250", "0"), "weights must be positive"),
        ("x,y\nnone,none\n", "neither"),
        (geomdl_text(degree=1), "needs 5"),
        (geomdl_text(trims={"count": 1, "data": [{}]}), "trimmed"),
        (geomdl_text(knotvector=[10**400]), "too large"),
        ("[" * 10**5, "not valid JSON"),
    ],
    ids=lambda value: value[-20:],
)
def test_faults_are_named(read, content, cause):
    with pytest.raises(je.InputError, match=cause):
        read(content)


@pytest.mark.parametrize("text", [TEXT.rstrip(), geomdl_text()], ids=["text", "json"])
def test_every_truncation_is_refused(read, text):
    for length in range(len(text)):
        with pytest.raises(je.InputError):
            read(text[:length])


@pytest.mark.parametrize("text", [TEXT, geomdl_text()], ids=["text", "json"])
def test_damaged_files_give_sound_patches_or_an_input_error(read, text):
    rng, sound = np.random.default_rng(0), 0
    junk = [
        "",
        "0",
        "-1",
        "7",
        "1e999",
        "1e-320",
        "1e308",
        "9" * 400,
        "2.5",
        "null",
        "true",
        "[]",
        "{}",
        '"a"',
        "\n",
        ",",
        ".",
    ]
    for _ in range(600):
        parts = re.split(r'([\d.]+|"\w+"|\[[^\[\]]*\])', text)
        for place in rng.integers(len(parts), size=rng.integers(1, 3)):
            parts[place] = junk[rng.integers(len(junk))]
        with contextlib.suppress(je.InputError):
            sound += len(patches := read("".join(parts)))
            assert np.isfinite(patches[0].control_points).all()
    assert 0 < sound < 600


@pytest.mark.parametrize(
    ("name", "count", "measure"),
    [
        ("ring", 1, 3 * np.pi / 4),
        ("ring_v06", 1, 3 * np.pi / 4),
        ("thick_ring", 1, 3 * np.pi / 4),
        ("plate_with_hole", 1, 16 - np.pi / 4),
        ("roof", 1, np.pi / 2),
        ("Lshaped_mp", 3, 3),
        ("Lshaped_mp_v06", 3, 3),
        ("Lshaped_mp_v07", 3, 3),
        ("thickL_mp", 3, 3),
        ("sphere", 7, 4 * np.pi / 3),
    ],
)
def test_public_geopdes_files(name, count, measure):
    patches = je.io.read_nurbs(public_data(f"nurbs_geopdes/geo_{name}.txt"))
    assert len(patches) == count
    np.testing.assert_allclose(sum(float(patch.measure()) for patch in patches), measure, rtol=1e-9)


@pytest.mark.parametrize("name", ["curve2d", "surface", "surface_multi", "volume_thick_ring"])
def test_public_geomdl_files_equal_geomdl(name):
    path = public_data(f"nurbs_geomdl/{name}.json")
    for ours, theirs in zip(je.io.read_nurbs(path), exchange.import_json(str(path)), strict=True):
        u = np.random.default_rng(0).random((5, len(ours.knots)))
        np.testing.assert_allclose(ours(u), theirs.evaluate_list(u.squeeze().tolist()), atol=1e-12)
