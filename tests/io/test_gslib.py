"""GSLIB files in their dialects, windows of a training image, and the command's ensembles."""

import contextlib
import io
import zipfile

import numpy as np
import pytest
from scipy import ndimage

import jaxemu as je
from jaxemu._cli._fields import read_fields, write_fields
from support import public_data

PLAIN = "3 2 1\n2\nporosité\nk\n0.5 10\n1.25 -999\n-2.5 30\n150 40\n4.5 50\n5.5 60\n"
EXPECTED = {"porosité": [[0.5, 150], [1.25, 4.5], [-2.5, 5.5]], "k": [[10, 40], [np.nan, 50], [30, 60]]}
FIELDS = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 12, 16)), (0, 2, 2))


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        (tmp_path / "file.dat").write_bytes(content if isinstance(content, bytes) else content.encode())
        return je.io.read_gslib(tmp_path / "file.dat", *arguments, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "  \n", ";;\n", ",\n")),
        *(PLAIN.replace(" ", gap) for gap in ("\t", "   ", ",", ", ", ";", "\xa0")),
        *(PLAIN.replace(".", ",").replace(" ", gap) for gap in (" ", ";", "\t")),
        PLAIN.replace("150", "1.5D+02").replace("0.5", ".5").replace("-2.5", "\u22122.5"),
        *(PLAIN.replace("-999", code) for code in ("NA", "nan", "#N/A", "-9966699", "-1.0E+21", "-999.00")),
        PLAIN.replace("k\n", '"k"\n').rstrip() + "\x1a",
        "Exported today\n" + PLAIN,
        PLAIN.replace("3 2 1", "grid (3x2x1)"),
        PLAIN.replace("3 2 1", "3 2"),
        PLAIN.replace("3 2 1\n2", "\n2 3 2 1"),
        PLAIN.replace("3 2 1\n2", "2 runs\n2 3 2 1 .5 .5 .5 1. 1. 1. 1"),
        PLAIN.replace("3 2 1\n2", "runs\n2 3 2 1 0.5 0.5 0.5 1.0 1.0 1.0 1").replace(".", ","),
    ],
)
def test_dialects_read_alike(read, content):
    np.testing.assert_equal(read(content), {name: np.array(value) for name, value in EXPECTED.items()})


def test_shape_missing_codes_and_repeated_names(read):
    text = "no size\n2\na\na\n" + "".join(f"{i} {-i}\n" for i in range(12))
    assert read(text)["a (2)"].shape == (12,)
    assert read(text, (3, 2))["a"][1, 2, 0] == 8
    assert read(text, (3, 2, 2))["a"][2, 0, 1] == 8
    assert np.isnan(read(text, missing=[3, 4])["a"]).sum() == 2
    assert read(PLAIN, missing=())["k"][1, 0] == -999


def test_coordinates_tell_points_from_a_grid(read):
    head = "kriged\n3 2 2 1\nX\nY\nv\n"
    assert read(head + "0 0 1\n1 0 2\n0 1 3\n1 1 4\n")["v"].tolist() == [[1, 3], [2, 4]]
    assert read(head + "0 0 1\n1 1 2\n0 1 3\n1 0 4\n")["v"].tolist() == [1, 2, 3, 4]
    with pytest.raises(je.InputError, match="do not fill"):
        read(head + "0 0 1\n1 0 2\n0 1 3\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN[:-7], "5 rows, which do not fill its grid of 3 x 2"),
        (PLAIN.replace("\n2\n", "\n2 3 2 1 2\n"), r"2 time\(s\) over"),
        (PLAIN.replace("4.5 50", "4.5"), r"1 value\(s\) on line 9"),
        (PLAIN.replace("4.5", "****"), r"'\*\*\*\*' on line 9"),
        (PLAIN.replace("4.5", "1e999"), "not a finite number"),
        (PLAIN.replace("\n2\n", "\n3\n"), "in place of a name"),
        (PLAIN.replace("\n2\n", "\n1\n"), "'k' on line 4"),
        (PLAIN.replace("150", "1,500"), "decimals or thousands"),
        ("t\n1\nv\n1,500\n2,250\n", "decimals or thousands"),
        ("t\n2\nv\n1\n2 3\n", "in place of a name"),
        ("3 2 1\n2\na\nb\n", "no rows"),
        ("x,y\nfirst,second\n", "not a GSLIB file"),
        ("99999 99999 99999\n1\nv\n0\n", "cells that .* declares .* over the limit"),
        ("t\n999999999999\nv\n0\n", "variables that .* declares .* over the limit"),
        ("", "empty"),
    ],
)
def test_bad_files_name_their_cause(read, content, cause):
    with pytest.raises(je.InputError, match=cause):
        read(content)


def damaged(data, rng, pieces):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(data) + 1)
        data[start : start + rng.integers(4)] = pieces[rng.integers(len(pieces))]
    return bytes(data[: rng.integers(len(data) + 1)] if rng.random() < 0.1 else data)


def test_fuzzed_gslib_files_read_or_are_refused(read):
    rng, accepted = np.random.default_rng(0), 0
    pieces = [
        b"",
        b"9" * 5000,
        *(c.encode() for c in '\n\0 ,;.-+eD09x"#²٣_\x0c\x85'),
        b"\xff",
        b"nan",
        b"inf",
    ]
    for _ in range(1500):
        with contextlib.suppress(je.InputError):
            arrays = list(read(damaged(PLAIN.encode(), rng, pieces)).values())
            assert len({array.shape for array in arrays}) == 1
            assert not np.isinf(arrays).any()
            accepted += 1
    assert 50 < accepted < 1000


@pytest.mark.filterwarnings("ignore:.*created on Python 2")
@pytest.mark.parametrize("suffix", [".npy", ".npz"])
def test_fuzzed_numpy_files_read_or_are_refused(tmp_path, suffix):
    rng, path, refused = np.random.default_rng(0), tmp_path / f"f{suffix}", 0
    write_fields(path, np.arange(24, dtype=np.uint8).reshape(4, 3, 2))
    data = path.read_bytes()
    for _ in range(500):
        path.write_bytes(damaged(data, rng, [bytes([c]) for c in b"\0\xff9-(,'{\n"]))
        try:
            assert read_fields(path, None, None, axis=0).ndim > 1
        except je.InputError:
            refused += 1
    assert refused > 250


@pytest.mark.parametrize(
    ("name", "variable", "shape", "index", "value"),
    [
        ("gslib_variants/ti_continuous_Zinn_40x50x5.SGEMS", "v", (40, 50, 5), (1, 0, 0), -0.35718198),
        ("gslib_variants/child_rgb.sgems", "G", (70, 70), (5, 0), 17),
        ("gslib_variants/B_WLCATsamples.sgems", "Y", (100,), 1, 238),
        ("gslib_variants/mps_2d_hard_data.dat", "col2, unknown", (12,), 0, 35),
        ("gslib_variants/kt3d.out", "EstimationVariance", (50, 50), (1, 0), 0.5975093),
        ("gslib_variants/true.dat", "Primary", (2500,), 3, 0.95),
        ("gslib_variants/cluster.dat", "Declustering Weight", (140,), 2, 1.416),
        ("gslib_variants/3d_estimate.out", "Estimate", (100,), 2, -0.039346501),
        ("gslib_variants/varcalc.out", "Variogram Value", (34,), 0, np.nan),
        ("strebelle/ti_strebelle.sgems", "facies", (250, 250), ..., 16714),
        ("strebelle/ti_250x250x1.gslib", "facies", (250, 250), ..., 16714),
        ("strebelle/ti_strebelle_250_250_1.dat", "col1, unknown", (250, 250), ..., 17293),
    ],
)
def test_public_files(name, variable, shape, index, value):
    array = je.io.read_gslib(public_data(name))[variable]
    assert array.shape == shape
    np.testing.assert_equal(array[index].sum(), value)


def test_the_public_ensemble_has_its_realisations_last():
    path = public_data("channel_ensemble/mps_realizations_500.npz")
    assert read_fields(path, None, None).shape == (500, 128, 128)
    assert read_fields(path, (45, 45), None).shape == (1000, 45, 45)


@pytest.mark.parametrize(
    ("shape", "grid"),
    [((7,), None), ((4, 3), None), ((4, 3, 2), None), ((5, 4, 3), (4, 3)), ((2, 4, 3, 2), None)],
)
def test_written_files_read_back_exactly(tmp_path, shape, grid):
    values = np.random.default_rng(0).normal(size=shape)
    variables = {"=a, $b": values, "facies": np.where(values > 1, np.nan, values > 0)}
    je.io.write_gslib(tmp_path / "f", variables, grid)
    np.testing.assert_equal(je.io.read_gslib(tmp_path / "f"), variables)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"a": [1], "b": [1, 2]}, "one shape"),
        ({"a\nb": [1]}, "one line"),
        ({"7": [1]}, "letter"),
        ([-999], "missing"),
    ],
)
def test_a_refused_write_leaves_the_earlier_file(tmp_path, variables, cause):
    (tmp_path / "f").write_text("earlier")
    with pytest.raises(je.InputError, match=cause):
        je.io.write_gslib(tmp_path / "f", variables)
    assert (tmp_path / "f").read_text() == "earlier"


def test_windows_are_distinct_spread_and_clear_of_gaps():
    image = np.arange(2400.0).reshape(60, 40)
    cut = je.io.windows(image, (10, 8), num=100)
    x, y = np.divmod(cut[:, 0, 0].astype(int), 40)
    np.testing.assert_array_equal(cut, [image[i : i + 10, j : j + 8] for i, j in zip(x, y, strict=True)])
    assert len(set(cut[:, 0, 0])) == 100
    assert np.abs([x.mean() - 25, y.mean() - 16]).max() < 2
    image[30, 20] = np.nan
    assert len(je.io.windows(image, (10, 8), num=10**6)) == 51 * 33 - 80
    with pytest.raises(je.InputError, match="does not fit"):
        je.io.windows(image, (10, 41))


@pytest.mark.parametrize("suffix", [".gslib", ".npy", ".NPZ"])
def test_draws_are_written_by_suffix(tmp_path, suffix):
    write_fields(tmp_path / f"draws{suffix}", FIELDS)
    np.testing.assert_array_equal(read_fields(tmp_path / f"draws{suffix}", None, None), FIELDS)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_realisations_axis_is_found(tmp_path, axis):
    np.save(tmp_path / "f.npy", np.moveaxis(FIELDS, 0, axis))
    np.testing.assert_array_equal(read_fields(tmp_path / "f.npy", None, None), FIELDS)


def test_realisations_stored_as_variables(tmp_path):
    je.io.write_gslib(tmp_path / "f.sgems", {f"sim__real{i}": field for i, field in enumerate(FIELDS)})
    np.testing.assert_array_equal(read_fields(tmp_path / "f.sgems", None, None), FIELDS)


def test_ambiguous_ensembles_are_refused(tmp_path):
    noise = np.random.default_rng(0).normal(size=(9, 8, 7))
    np.savez(tmp_path / "two.npz", noise=noise, volume=FIELDS.cumsum(axis=0).cumsum(axis=0))
    je.io.write_gslib(tmp_path / "image.gslib", FIELDS[0])
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
    )
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    for name, variable, cause in [
        ("two.npz", None, "--variable"),
        ("two.npz", "noise", "--axis"),
        ("two.npz", "volume", "--axis"),
        ("image.gslib", None, "--window"),
        ("huge.npz", None, "over the limit"),
        ("absent.npy", None, "cannot read"),
    ]:
        with pytest.raises(je.InputError, match=cause):
            read_fields(tmp_path / name, None, variable)
    assert read_fields(tmp_path / "two.npz", None, "Noise", axis=-1).shape == (7, 9, 8)
    assert read_fields(tmp_path / "image.gslib", (10, 10), None).shape == (21, 10, 10)
    with pytest.raises(je.InputError, match="format"):
        write_fields(tmp_path / "draws.png", FIELDS)
