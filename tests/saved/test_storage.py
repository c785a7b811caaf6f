import io
import json
import pickle
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxemu as je
from jaxemu._saved import CLASSES, saved


@pytest.fixture
def path(tmp_path):
    je.save(tmp_path / "m", je.covariance.Matern([1.0, 2.0]) + je.covariance.Gaussian(3.0))
    return tmp_path / "m"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, data in members.items():
            archive.writestr(member, change(data) if member == name else data)


def test_a_file_that_another_tool_zipped_again_loads(path):
    before = je.load(path)
    rewrite(path, "manifest.json", lambda data: json.dumps(json.loads(data), indent=2, sort_keys=True))
    assert eqx.tree_equal(je.load(path), before)


def test_a_model_loads_in_the_current_precision(path, float32):
    assert {leaf.dtype for leaf in jax.tree.leaves(je.load(path))} == {np.dtype("float32")}


def array_file(array, **options):
    stream = io.BytesIO()
    np.save(stream, array, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        (
            "manifest.json",
            lambda data: data.replace(b'"version": ', b'"version": 9'),
            "version, 9., is later",
        ),
        ("manifest.json", lambda data: data.replace(b"2.5", b"1.5"), "edited"),
        ("manifest.json", lambda _: b"[" * 100_000, "damaged"),
        ("manifest.json", lambda _: b"{}", "not a jaxemu model"),
        ("0.npy", lambda _: array_file(np.ones(7)), "edited"),
        ("0.npy", lambda _: array_file(np.array([print]), allow_pickle=True), "edited"),
        ("0.npy", lambda _: bytes(2**26), "over the limit"),
    ],
)
def test_a_changed_file_is_refused_with_the_reason(path, name, change, reason):
    rewrite(path, name, change)
    with pytest.raises(je.InputError, match=reason):
        je.load(path)


def test_other_files_are_refused_with_the_reason(path):
    whole, arrays = path.read_bytes(), io.BytesIO()
    np.savez(arrays, a=1)
    for data, reason in [
        (b"", "empty"),
        (whole[:-30], "cut short"),
        (pickle.dumps(print), "not a jaxemu model"),
        (arrays.getvalue(), "not a jaxemu model"),
    ]:
        path.write_bytes(data)
        with pytest.raises(je.InputError, match=reason):
            je.load(path)
    with pytest.raises(je.InputError, match="No such file"):
        je.load(path.with_name("absent"))


def test_damage_is_refused_or_harmless(path):
    rng, whole, model, refused = np.random.default_rng(0), path.read_bytes(), je.load(path), 0
    for _ in range(500):
        data = np.frombuffer(whole, np.uint8).copy()
        data[rng.integers(len(data), size=2)] = rng.integers(256, size=2)
        path.write_bytes(data.tobytes())
        try:
            assert eqx.tree_equal(je.load(path), model)
        except je.InputError:
            refused += 1
    assert refused > 400


@pytest.mark.parametrize("damage", [(b"}", b"("), (b"<f8", b"|O8"), (b"(2,)", b"(9,)"), (b"NUMPY", b"OTHER")])
def test_a_bad_array_is_refused_even_under_a_right_checksum(path, monkeypatch, damage):
    monkeypatch.setattr("jaxemu._storage._checksum", lambda *_: 0)
    je.save(path, je.covariance.Matern([1.0, 2.0]))
    rewrite(path, "0.npy", lambda data: data.replace(*damage))
    with pytest.raises(je.InputError, match="it is damaged"):
        je.load(path)


def test_a_failed_save_leaves_the_earlier_file(path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    before, model = path.read_bytes(), je.load(path)
    with pytest.raises(je.InputError, match="a path and then a model"):
        je.save(model, path)
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(je.InputError, match="No space left"):
        je.save(path, model)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_report_reads_as_python_values_and_keeps_text_as_text():
    report = je.Report("Fit", converged=np.True_, modes=3, error=0.25, ignored=("<b>$a$",), note=None)
    assert report.to_dict() == {"converged": True, "modes": 3, "error": 0.25, "ignored": ("<b>$a$",)}
    assert str(report).splitlines()[1:3] == ["  converged  yes", "  modes      3"]
    assert "<b>" not in report._repr_html_()
    assert "$a$" not in report._repr_html_()


def test_a_class_may_gain_rename_and_reshape_its_fields(tmp_path, monkeypatch):
    monkeypatch.setitem(CLASSES, "test.circle", None)

    @saved("test.circle")
    class Before(eqx.Module):
        _centre: float
        diameter: float

    with monkeypatch.context() as earlier:
        earlier.setattr("jaxemu._storage.FORMAT_VERSION", 1)
        je.save(tmp_path / "circle", Before(1.0, 6.0))

    def halve(fields):
        return {"centre": fields["centre"], "radius": fields["diameter"] / 2}

    @saved("test.circle", fields={"middle": "centre"}, migrations={1: halve})
    class After(eqx.Module):
        middle: float
        radius: float
        colour: str = "red"

    assert je.load(tmp_path / "circle") == After(1.0, 3.0, "red")
    je.save(tmp_path / "circle", After(2.0, 5.0, "blue"))
    assert je.load(tmp_path / "circle") == After(2.0, 5.0, "blue")
