"""Pair copulas and vines against pyvinecopulib."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy.special import ndtr, ndtri

from jaxemu_kernels.copulas import pair_fit, pairs, vine

ROWS = 400
DEGREES = {0: 0, 1: 90, 2: 270, 3: 180}
CASES = [
    ("gaussian", -0.8, 0),
    ("student", 0.7, 0),
    *(("clayton", 0.9, rotation) for rotation in range(4)),
    *(("gumbel", 0.8, rotation) for rotation in (0, 1, 3)),
    ("frank", 1.0, 0),
    ("frank", 1.0, 1),
]
choose = jax.jit(pair_fit.choose)


def pair_of(family, strength, rotation):
    return jnp.asarray([pairs.FAMILIES.index(family), strength, 0.3, rotation])


def oracle(pair):
    family, rotation = pairs.FAMILIES[int(pair[0])], int(pair[3])
    if family == "independence":
        return pv.Bicop()
    parameters = [float(pairs.natural(family, pair[1]))] + [1 / float(pair[2])] * (family == "student")
    if family not in ("clayton", "gumbel"):
        parameters[0], rotation = parameters[0] * (-1 if rotation in (1, 2) else 1), 0
    return pv.Bicop(getattr(pv.BicopFamily, family), DEGREES[rotation], np.array(parameters)[:, None])


@jax.jit
def functions(pair, x, y):
    density = pairs.density(pairs.family_of(pair), pair[1:3], pairs.prepare(pair, x, y))

    def step(score, inverse):
        return (pairs.conditional(pair, x, score, inverse),) * 2

    return density, *jax.lax.scan(step, y, jnp.array([False, True]))[1]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_density_and_h_function(case):
    pair = pair_of(*case)
    copula = oracle(pair)
    u = copula.sample(ROWS, seeds=[1])
    x, y = ndtri(u.T)
    density, forward, back = functions(pair, x, y)
    tolerance = 2e-3 if case[0] == "student" else 1e-7
    np.testing.assert_allclose(density, np.log(copula.pdf(u)), atol=tolerance)
    np.testing.assert_allclose(forward, ndtri(copula.hfunc1(u)), atol=tolerance)
    np.testing.assert_allclose(back, y, atol=tolerance / 10)
    np.testing.assert_allclose(
        functions(pairs.swapped(pair), y, x)[1], ndtri(copula.hfunc2(u)), atol=tolerance
    )


@pytest.mark.parametrize("strength", pairs.STRENGTHS)
def test_extremes_stay_finite_in_float32(float32, strength):
    x, y = (grid.ravel() for grid in np.meshgrid(*[np.linspace(-9, 9, 20, dtype=np.float32)] * 2))
    for family in pairs.FAMILIES:
        assert np.isfinite(functions(pair_of(family, strength, 1).at[2].set(0.5), x, y)).all(), family


@pytest.mark.parametrize("case", CASES, ids=str)
def test_choice_reaches_the_oracles_aic(case):
    u = oracle(pair_of(*case)).sample(ROWS, seeds=[2])
    ours = oracle(choose(*ndtri(u.T), np.ones(ROWS))[0])
    families = [getattr(pv.BicopFamily, name) for name in ("indep", *pairs.FAMILIES[1:])]
    controls = pv.FitControlsBicop(family_set=families, selection_criterion="aic", preselect_families=False)
    theirs = pv.Bicop.from_data(u, controls)
    assert (ours.family, ours.rotation) == (theirs.family, theirs.rotation)
    assert ours.aic(u) == pytest.approx(theirs.aic(u), abs=1e-2)


@pytest.mark.parametrize("inverse_nu", [0.05, 0.4])
def test_a_fitted_student_pair_does_not_jitter(inverse_nu):
    """Rounding in the fit would swamp any difference quotient taken through it."""
    x, y = ndtri(oracle(pair_of("student", 0.7, 0).at[2].set(inverse_nu)).sample(8000, seeds=[4]).T)
    fits = np.array([choose(x * (1 + 1e-9 * k), y, np.ones(len(x)))[0] for k in range(12)])
    assert (fits[:, 0] == pairs.FAMILIES.index("student")).all()
    assert np.abs(np.diff(fits, 2, axis=0)).max() < 1e-11


def test_padding_is_ignored_and_constants_are_independent():
    x, y = ndtri(oracle(pair_of("clayton", 0.9, 0)).sample(ROWS, seeds=[3]).T)
    mask = np.arange(ROWS) < 300.0
    np.testing.assert_allclose(
        choose(x, y, mask * 1.0)[0], choose(x * mask, y * mask, mask * 1.0)[0], atol=1e-8
    )
    assert choose(x, 0 * y, np.ones(ROWS))[0][0] == 0
    assert np.isfinite(choose(x, y, (np.arange(ROWS) < 2) * 1.0)[0]).all()


@jax.jit
def draw_and_score(order, drawable, table, noise):
    scores = vine.transform(order, drawable, table, noise)
    return scores, vine.log_density(order, drawable, table, scores)


@pytest.mark.parametrize("drawable", [0.0, 1.0])
def test_vines_equal_the_oracles(drawable):
    size, places = 4, vine.edges(4)
    table = jnp.stack([pair_of(*CASES[k]) for k in (3, 7, 0, 9, 4, 6)])
    noise = 0.8 * np.random.default_rng(0).normal(size=(size, 50))
    scores, density = draw_and_score(np.arange(4.0), np.float64(drawable), table, noise)

    # The oracle lists variables from the last to be drawn, and puts each before its partner.
    structure = (pv.DVineStructure if drawable else pv.CVineStructure)(order=[4, 3, 2, 1])
    copulas = [
        [oracle(pairs.swapped(table[places.index((tree, j))])) for j in range(size - 1, tree, -1)]
        for tree in range(size - 1)
    ]
    theirs = pv.Vinecop.from_structure(structure, pair_copulas=copulas)
    u = ndtr(np.asarray(scores).T)
    np.testing.assert_allclose(u, theirs.inverse_rosenblatt(ndtr(noise.T)), atol=1e-6)
    normal = -(np.square(scores) + np.log(2 * np.pi)).sum(axis=0) / 2
    np.testing.assert_allclose(density - normal, np.log(theirs.pdf(u)), atol=1e-6)
