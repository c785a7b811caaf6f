"""Expansions under inputs that are not independent, continuous and uniform, declared or not."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._model.view import View
from support import round_trip

pytestmark = pytest.mark.slow

AMPLITUDES = np.linspace(0.5, 1.5, 16)[:, None]
FITS = {
    "pce": je.fit_pce,
    "spectral": lambda x, y, inputs=None: je.fit_spectral(x, AMPLITUDES * y, inputs, latent="gaussian"),
}
both = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


@both
def test_sobol_warns_only_where_the_design_contradicts_its_assumptions(fit):
    rng = np.random.default_rng(0)
    uniform, normal = rng.uniform(-(3**0.5), 3**0.5, (2, 128)), rng.normal(size=128)
    for second, message in [
        (0.9 * uniform[0] + 0.4 * uniform[1], "depend on each other.*je.sensitivity"),
        (uniform[0] ** 2 + uniform[1], "depend on each other"),
        (normal, "values of x2 are not.*je.Inputs"),
        (np.sign(normal), "values of x2 are not"),
    ]:
        with pytest.warns(je.AccuracyWarning, match=message):
            fit(np.c_[uniform[0], second], uniform[0] + second).sobol()
    x = np.c_[uniform[0], normal]
    first = fit(x, x.sum(axis=1), [(-(3**0.5), 3**0.5), stats.norm()]).sobol().first
    assert first[0] == pytest.approx(first[1])
    fit(x, uniform[0]).sobol()
    fit(uniform.T, uniform.sum(axis=0)).sobol()


@pytest.mark.parametrize(("wide", "tolerance"), [(True, 1e-12), (False, 2e-5)])
def test_a_log_uniform_input_is_expanded_in_its_logarithm(wide, tolerance):
    law, rng = stats.loguniform(1e-9, 1e-1), np.random.default_rng(0)
    x, new = law.rvs(32, random_state=rng), law.rvs(64, random_state=rng)
    with jax.enable_x64(wide):
        model = je.fit_pce(x, np.log(x), [law])
        np.testing.assert_allclose(model(new), np.log(new), atol=tolerance)
    np.testing.assert_allclose(model.coefficients[:2], [np.log(1e-5), np.log(1e8) / 12**0.5], rtol=1e-5)


def test_the_chaos_is_orthonormal_for_discrete_and_categorical_inputs(tmp_path):
    effects = {"clay": 1.0, "sand": -2.0, "rock": 0.5, "peat": 3.0, "silt": 0.0, "fill": -1.0}
    chances = np.array([0.3, 0.2, 0.1, 0.1, 0.15, 0.15])
    inputs = je.Inputs(
        {"soil": dict(zip(effects, chances, strict=True)), "piles": stats.poisson(3), "load": (-1, 1)}
    )
    x = inputs.frame(je.designs.latin_hypercube(jax.random.key(0), inputs, num=64))
    y = x.soil.map(effects).astype(float) * (1 + x.load) + x.piles
    model = round_trip(je.fit_pce(x[["load", "soil", "piles"]], y, inputs), tmp_path)
    mean = chances @ list(effects.values())
    soil = chances @ np.square(list(effects.values())) - mean**2
    variance = soil + 3 + (soil + mean**2) / 3
    np.testing.assert_allclose(
        [model.coefficients[0], (model.coefficients[1:] ** 2).sum()], [mean + 3, variance]
    )
    np.testing.assert_allclose(model.sobol().first, np.array([soil, 3, mean**2 / 3]) / variance, atol=1e-9)
    assert View(model).inputs.names == inputs.names
    np.testing.assert_allclose(model(pd.DataFrame({"soil": ["peat"], "piles": [9], "load": [0.5]})), 13.5)


@both
def test_text_columns_need_no_inputs(fit):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"t": np.linspace(-1, 1, 128), "kind": rng.choice(["a", "b", "c"], 128)})
    model = fit(x, (x.t * x.kind.map({"a": 1, "b": 5, "c": 2})).to_numpy())
    np.testing.assert_allclose(model.mean(pd.DataFrame({"kind": ["b", "c"], "t": 0.5})), [2.5, 1], atol=1e-8)
    with pytest.raises(je.InputError, match="known levels are 'a', 'b', 'c'"):
        model.mean(pd.DataFrame({"kind": ["d"], "t": 0.5}))


@both
def test_the_chaos_is_orthonormal_for_dependent_inputs(fit):
    inputs = je.Inputs([stats.norm(), stats.norm()], correlation=[[1, 0.8], [0.8, 1]])
    x = np.asarray(inputs.sample(jax.random.key(0), num=128))
    model = fit(x, x[:, 0] * x[:, 1] + x.sum(axis=1), inputs)
    np.testing.assert_allclose(model.mean([[1, 2]]), 5, atol=1e-7)
    mean, variance = 0.8, 1 + 0.8**2 + 3.6
    if fit is je.fit_pce:
        found = model.coefficients[0], (model.coefficients[1:] ** 2).sum()
        np.testing.assert_allclose(found, [mean, variance], rtol=3e-3)
    else:
        np.testing.assert_allclose(
            model.eigenvalues, AMPLITUDES.var(ddof=1) * (mean**2 + variance), rtol=3e-3
        )
    with pytest.warns(je.AccuracyWarning, match="Shapley"):
        model.sobol()
