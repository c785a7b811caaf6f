"""One figure serves every kind of model and domain that it can apply to."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxemu as je

RNG = np.random.default_rng(0)
X = np.linspace(2, 3, 20)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_modes_of_trajectories_are_curves_and_bands_need_no_gaussian_process():
    y = RNG.normal(size=(12, 2)) @ [X, X**2]
    field = je.fit_spectral(X, y, degree=2, q=1, modes=2, latent="gaussian")
    panels = je.plot.modes(field).axes
    places, heights = panels[1].lines[0].get_data()
    assert (len(panels), places[0], places[-1]) == pytest.approx((2, 2, 3))
    np.testing.assert_allclose(heights, field.modes(places)[:, 1])
    np.testing.assert_allclose(je.plot.bands(field).lines[0].get_ydata(), field.mean(places))


def test_a_row_of_a_frame_is_matched_by_name_and_runs_may_be_repeated():
    x = pd.DataFrame({"a": X, "b": np.cos(9 * X)})
    y = (x.a + 10 * x.b).to_numpy() + RNG.normal(size=(4, 20))
    model = je.fit_pce(x, y[0], degree=1, q=1)
    places, median = je.plot.bands(model, x, y, at=pd.Series({"b": 0.5, "a": 2.0})).lines[0].get_data()
    np.testing.assert_allclose(median, model.mean(np.c_[places, np.full(200, 0.5)]))
    promised, held = je.plot.calibration(model, x, y).lines[-1].get_data()
    assert held[12] == pytest.approx(je.metrics.coverage(model, x, y, level=promised[12]))


def test_modes_of_an_ensemble_are_pictures_with_gaps():
    fields = RNG.normal(size=(8, 4, 3))
    fields[:, 0, 1] = np.nan
    field = je.fit_kpca(fields, "linear", modes=2, latent="gaussian")
    image = je.plot.modes(field).axes[1].images[0]
    np.testing.assert_array_equal(image.get_array().filled(np.nan), field.modes()[..., 1].T)
    assert np.isfinite(image.get_clim()).all()
    with pytest.raises(je.InputError, match="does not vary"):
        je.plot.modes(je.fit_kpca(np.ones((8, 4, 3))))


def test_a_function_is_drawn_on_a_box_and_on_a_mesh():
    box = je.domains.Box([0, 0], [2, 1])
    image = je.plot.field(lambda x: x[:, 0] + 10 * x[:, 1], box).images[0].get_array()
    assert (image[0, -1], image[-1, 0]) == (2, 10)
    drawn = je.plot.field(lambda x: x[:, 0], box.mesh(3)).collections[0].get_array()
    np.testing.assert_array_equal(drawn, box.grid(3)[:, 0])


@pytest.mark.parametrize("figure", [je.plot.modes, je.plot.spectrum, je.plot.bands, je.plot.noise])
def test_what_is_no_model_is_refused(figure):
    with pytest.raises(je.InputError, match="model must"):
        figure(X)


def test_a_name_that_starts_with_an_underscore_is_in_the_legend():
    model = je.fit_pce(X, pd.DataFrame({"_y": X**2}), degree=1, q=1)
    field = je.fit_spectral(
        X, RNG.normal(size=(12, 2)) @ [X, X**2], degree=2, q=1, modes=2, latent="gaussian"
    )
    for ax in je.plot.calibration(model, X, X[:, None] ** 2), je.plot.spectrum(field, label="_y"):
        ax.figure.canvas.draw()
        assert ax.get_legend().get_texts()[-1].get_text().endswith("_y")
