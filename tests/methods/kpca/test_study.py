"""What stands around the model: the channel generator, the waterflood, the measures and the plots."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import jaxemu as je
from support import assert_gradient, assert_lowers_to_cuda

RNG = np.random.default_rng(0)
PERMEABILITY = np.exp(RNG.normal(size=(3, 8, 6)))


@pytest.fixture(scope="module")
def flood():
    return je.simulators.waterflood(PERMEABILITY, np.linspace(0, 2, 2001))


def test_channels_fill_three_tenths_and_mostly_cross():
    fields = np.asarray(je.simulators.channels(jax.random.key(0), num=300))
    np.testing.assert_array_equal(np.unique(fields), [0, 1])
    assert 0.28 < fields.mean() < 0.32
    assert 0.9 < je.metrics.connectedness(fields) < 0.98
    assert je.metrics.connectedness(fields, axis=1) < 0.1


def test_in_one_dimension_the_front_moves_one_length_a_pore_volume():
    permeability = np.exp(np.random.default_rng(1).normal(size=(1, 20)))
    flood = je.simulators.waterflood(permeability, [0.5, 0.975, 1.0, 1.025], snapshot=0.3)
    np.testing.assert_allclose(flood.water_cut, [[0, 0, 0.5, 1]], atol=1e-9)
    np.testing.assert_allclose(flood.saturation[0], np.arange(20) < 6, atol=1e-9)
    np.testing.assert_allclose(flood.rate, [stats.hmean(permeability[0])])


def test_layers_break_through_in_turn():
    layers = np.broadcast_to([3.0, 1.0, np.nan], (1, 200, 3))
    # The fast layer takes 3/4 of the flow and holds half the pores. The third is inactive.
    flood = je.simulators.waterflood(layers, [0.6, 0.7, 1.4, 2.6])
    assert (np.isnan(flood.saturation) == np.isnan(layers)).all()
    np.testing.assert_allclose(flood.water_cut, [[0, 0.75, 0.75, 1]], atol=1e-4)


def test_water_is_conserved(flood):
    pvi, cut, recovery = (np.asarray(a) for a in (flood.pvi, flood.water_cut, flood.recovery))
    np.testing.assert_allclose(np.asarray(flood.saturation).mean(axis=(1, 2)), recovery[:, 200])
    np.testing.assert_allclose(recovery[:, 20], pvi[20])
    np.testing.assert_allclose(recovery[:, -1] + np.trapezoid(cut, pvi), 2, atol=1e-4)
    assert (np.diff(cut) >= -1e-12).all()
    assert cut.max() <= 1 + 1e-12


def test_a_flood_ignores_the_batch_and_the_units(flood):
    others = 1e-13 * np.stack([PERMEABILITY[1], PERMEABILITY[0] ** 1.1, PERMEABILITY[0]])
    np.testing.assert_allclose(
        je.simulators.waterflood(others, flood.pvi).water_cut[0], flood.water_cut[1], atol=1e-9
    )


def test_flood_is_differentiable_and_lowers(flood):
    def result(permeability):
        found = je.simulators.waterflood(permeability, [0.7, 1.1], steps=flood.steps)
        return found.water_cut.sum() + (found.saturation**2).sum()

    assert_gradient(result, PERMEABILITY)
    assert_lowers_to_cuda(result, PERMEABILITY)
    with pytest.raises(je.InputError, match="give steps="):
        jax.jit(je.simulators.waterflood)(PERMEABILITY)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((PERMEABILITY - 1,), "positive"),
        ((np.where(np.eye(4), np.nan, 1)[None],), "seal the inlet"),
        ((PERMEABILITY, [-1]), "pvi"),
        ((PERMEABILITY, [1e9]), "time steps"),
    ],
)
def test_bad_floods_are_refused(arguments, cause):
    with pytest.raises(je.InputError, match=cause):
        je.simulators.waterflood(*arguments)


@pytest.mark.parametrize("cells", [6, 200])
def test_moment_errors_equal_scipy(cells):
    draws, fields = RNG.gamma(2, size=(40, cells)), RNG.gamma(3, size=(30, cells))

    def moments(a):
        return a.mean(axis=0), np.cov(a.T, ddof=0), stats.skew(a), stats.kurtosis(a, fisher=False)

    pairs = zip(moments(draws), moments(fields), strict=True)
    expected = [np.linalg.norm(ours - true) / np.linalg.norm(true) for ours, true in pairs]
    more = [np.pad(a, ((0, 0), (1, 1)), constant_values=((0, 0), (0, np.nan))) for a in (draws, fields)]
    np.testing.assert_allclose(je.metrics.moment_errors(*more), expected)


def test_novelty_equals_its_definition():
    draws, fields, fresh = (1e8 + RNG.normal(size=(n, 10)) for n in (20, 30, 25))
    drawn = np.median(cdist(draws, fields).min(axis=1))
    assert je.metrics.novelty(draws, fields, fresh) == pytest.approx(
        drawn / np.median(cdist(fresh, fields).min(1))
    )
    assert je.metrics.novelty(draws, fields) == pytest.approx(
        drawn / np.median(np.sort(cdist(fields, fields))[:, 1])
    )
    with pytest.raises(je.InputError, match="held out"):
        je.metrics.novelty(draws, fields, fields)


def test_corners_do_not_connect():
    assert je.metrics.connectedness(np.eye(4)[None]) == 0
    assert je.metrics.connectedness([np.ones((4, 4)), np.eye(4)]) == 0.8
    assert je.metrics.connectedness(np.zeros((1, 3, 3, 3))) == 0


def test_plots_keep_labels_as_text(flood):
    figure = je.plot.ensembles({"$x_1": PERMEABILITY, "layers": PERMEABILITY[:2, ..., None]})
    np.testing.assert_array_equal(figure.axes[0].images[0].get_array(), PERMEABILITY[0].T)
    assert figure.axes[0].get_ylabel() == r"\$x_1"
    np.testing.assert_array_equal(
        je.plot.ensembles(PERMEABILITY[0]).axes[1].lines[0].get_ydata(), PERMEABILITY[0, 1]
    )
    ax = je.plot.water_cut({"_$a$": flood})
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.asarray(flood.water_cut).mean(axis=0))
    assert ax.get_legend().get_texts()[0].get_text() == "\N{ZERO WIDTH SPACE}" + r"_\$a\$"
    plt.close("all")
