import sys
from importlib import metadata

import pytest

from jaxemu._inputs import tfp


@pytest.mark.parametrize(
    ("installed", "cause"),
    [
        (
            ["tensorflow-probability", "tfp-nightly"],
            "tensorflow-probability 1 and tfp-nightly 1 are both installed",
        ),
        (["tensorflow-probability"], "tensorflow-probability 1 does not suit JAX"),
    ],
)
def test_a_broken_installation_is_named_with_its_cure(tmp_path, monkeypatch, installed, cause):
    def version(name):
        if name not in installed:
            raise metadata.PackageNotFoundError(name)
        return "1"

    (tmp_path / "tensorflow_probability.py").write_text("import jax\njax.interpreters.xla.long_gone")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("tensorflow_probability", "tensorflow_probability.substrates"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.setattr(metadata, "version", version)
    with pytest.raises(ImportError, match=f"{cause}.*long_gone.*pip uninstall.*pip install tfp-nightly"):
        tfp.substrate.__wrapped__()
