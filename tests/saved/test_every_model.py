"""The saved models of every format version still load, and every kind of model keeps the common contract."""

import re
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxemu as je
from jaxemu._saved import CLASSES
from saved.make import POINTS, expected, kept, newest_files, results

HERE = Path(__file__).parent
# One model of each class with hooks of its own.
EMULATORS = ["pce", "gp", "hetgp", "kl-emulator"]
FIELDS = ["spectral", "kl-mesh", "kl-conditioned", "kl-lognormal", "tt-field", "kpca-continuous"]


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("version-*/*.jaxemu")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_saved_model_gives_what_it_gave(path, tmp_path):
    je.save(tmp_path / "again", je.load(path))
    for result, value in zip(results(je.load(tmp_path / "again")), expected(path), strict=True):
        np.testing.assert_allclose(result, value, rtol=1e-6, atol=1e-9)


def test_the_saved_models_hold_every_class():
    for name in je.__all__:
        getattr(je, name)
    manifests = "".join(
        zipfile.ZipFile(path).read("manifest.json").decode() for path in newest_files().values()
    )
    assert set(re.findall(r'"class": "([^"]+)"', manifests)) == set(CLASSES)


@pytest.mark.parametrize("name", EMULATORS + FIELDS)
@pytest.mark.slow
def test_quantiles_rise_and_invert_exceedance(name):
    model, levels = kept(name), np.array([0.1, 0.4, 0.9])
    quantiles = np.asarray(model.quantile(POINTS, levels))
    assert (np.diff(quantiles, axis=0) > 0).all()
    np.testing.assert_allclose(model.exceedance(POINTS, quantiles[:, 1])[:, 1], 1 - levels, atol=1e-6)


@pytest.mark.parametrize("name", FIELDS)
def test_covariances_are_positive_semidefinite(name):
    matrix = np.asarray(kept(name).covariance(np.random.default_rng(0).uniform(size=(9, 2))))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12 * matrix.trace()


@pytest.mark.parametrize("name", EMULATORS + FIELDS)
@pytest.mark.slow
def test_a_model_is_an_argument_of_every_transformation_in_float32(name, float32):
    model, x = kept(name), jnp.asarray(POINTS, jnp.float32)

    def draw(model, x):
        return model.sample(jax.random.key(0), x, num=2).sum()

    def step(model, _):
        value, slope = jax.jvp(lambda x: draw(model, x), (x,), (jnp.ones_like(x),))
        return model, (value, slope, jax.grad(draw, (0, 1))(model, x))

    pair = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model)
    _, slope, (in_model, in_x) = jax.jit(jax.vmap(lambda m: jax.lax.scan(step, m, length=1)[1]))(pair)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(in_model))
    assert np.asarray(slope).all()
    np.testing.assert_allclose(np.sum(np.asarray(in_x), axis=(2, 3)), slope, rtol=1e-2)


def test_the_modes_of_a_conditioned_field_rebuild_its_covariance():
    field = je.load(HERE / "version-1" / "kl-conditioned.jaxemu")
    modes = np.asarray(field.modes(POINTS))
    np.testing.assert_allclose(modes * np.asarray(field.eigenvalues) @ modes.T, field.covariance(POINTS))
