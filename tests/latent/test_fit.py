"""What every kind of law promises."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import stats

import jaxemu as je
from jaxemu._model.latent_law import StandardNormal
from jaxemu.latent import _fit
from jaxemu.latent._fit import fit_standard
from support import assert_gradient, assert_lowers_to_cuda, compilations, round_trip

KINDS = _fit.KINDS[1:]
DEPENDENT = ("parametric-vine", "kde-vine", "nonparametric")
KEY = jax.random.key(0)
ROWS, NUM = 200, 20_000


def samples(seed=0):
    a, b, c = np.random.default_rng(seed).normal(size=(3, ROWS))
    return np.stack([np.exp(0.5 * a), a + 0.7 * b, np.abs(a) + 0.5 * c], axis=1)


def whitened(values):
    return np.linalg.svd(values - values.mean(axis=0), full_matrices=False)[0] * np.sqrt(len(values))


def draws(law):
    return np.asarray(law.sample(KEY, num=NUM))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_moments_units_and_order(kind, tmp_path):
    data = samples()
    law = round_trip(je.latent.fit(data, kind), tmp_path)
    z = draws(law)
    assert law.kind == kind
    np.testing.assert_allclose(z.mean(axis=0), data.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(z.std(axis=0), data.std(axis=0), rtol=0.03)
    expected = stats.spearmanr(data)[0][0, 1] if kind in (*DEPENDENT, "gaussian") else 0
    assert stats.spearmanr(z)[0][0, 1] == pytest.approx(expected, abs=0.08)

    scale, shift, columns = np.array([1e-6, 2e11, 1.0]), np.array([0, 0, 1e7]), [2, 0, 1]
    other = je.latent.fit(pd.DataFrame((data * scale + shift)[::-1, columns], columns=list("abc")), kind)
    moved = other.log_prob((data * scale + shift)[:, columns]) + np.log(scale).sum()
    np.testing.assert_allclose(moved, law.log_prob(data), atol=1e-4)


@pytest.mark.parametrize("kind", ["gaussian", "parametric", "kde-vine", "nonparametric"])
def test_density_is_that_of_the_draws(kind):
    law = je.latent.fit(samples(), kind)
    noise = np.random.default_rng(1).normal(size=(ROWS, 3))
    steps = 1e-6 * np.stack([np.eye(3), -np.eye(3)])
    moved = np.asarray(law.transform(noise[:, None, None, :] + steps[None]))
    volume = np.abs(np.linalg.det((moved[:, 0] - moved[:, 1]) / 2e-6))
    expected = stats.norm.logpdf(noise).sum(axis=1) - np.log(volume)
    np.testing.assert_allclose(law.log_prob(moved[:, 0, 0]), expected, atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fields_law_is_standard(kind):
    law, chosen = fit_standard(whitened(samples()), kind)
    assert chosen == kind
    assert isinstance(law, StandardNormal) == (kind == "gaussian")
    z = np.asarray(law.transform(stats.norm.ppf(stats.qmc.Sobol(3, rng=5).random(2**16))))
    np.testing.assert_allclose(z.mean(axis=0), 0, atol=3e-3)
    np.testing.assert_allclose(np.cov(z.T), np.eye(3), atol=0.01)


@pytest.mark.parametrize("kind", ["auto", *KINDS])
def test_tied_copied_and_constant_columns(kind):
    rng = np.random.default_rng(0)
    x, tied = rng.normal(size=ROWS), rng.integers(0, 3, ROWS)
    for data in np.stack([x, -2 * x, 0 * x + 0.1], axis=1), np.stack([tied, tied, x], axis=1):
        law = je.latent.fit(data, kind)
        z = draws(law)
        assert np.isfinite(z).all()
        assert np.isfinite(law.log_prob(data)).all()
        np.testing.assert_allclose(z.std(axis=0), data.std(axis=0), rtol=0.03, atol=1e-12)
        np.testing.assert_allclose(draws(je.latent.fit(data[::-1], kind)), z, atol=1e-4)
        if kind in (*DEPENDENT, "gaussian", "auto"):
            assert abs(np.corrcoef(z[:, :2].T)[0, 1]) > 0.97


@pytest.mark.parametrize("rows", [2, 3, 9])
@pytest.mark.parametrize("kind", ["auto", "parametric", "hermite", "nonparametric"])
def test_few_rows_and_modes_without_variance(kind, rows):
    scores = np.pad(whitened(samples()[:rows, :1]), ((0, 0), (0, 2)))
    z = draws(fit_standard(scores, kind)[0])
    np.testing.assert_allclose(np.cov(z.T), np.eye(3), atol=0.04)


def test_a_frame_is_matched_by_name(tmp_path):
    frame = pd.DataFrame(samples(), columns=["a", "b", "c"])
    law = round_trip(je.latent.fit(frame, "gaussian"), tmp_path)
    np.testing.assert_array_equal(law.log_prob(frame[["c", "a", "b"]]), law.log_prob(samples()))


def test_repeated_rows_do_not_favour_a_law_that_copies_them():
    sets = np.random.default_rng(0).normal(size=(8, 40, 2))
    assert sum(je.latent.fit(np.tile(rows, (4, 1))).kind == "nonparametric" for rows in sets) <= 1


def test_modes_past_the_coupled_ones():
    scores = whitened(np.random.default_rng(0).gamma(3, size=(60, 40)))
    z = draws(fit_standard(scores, "nonparametric")[0])
    np.testing.assert_allclose(np.cov(z.T), np.eye(40), atol=0.05)


def test_auto_chooses_by_held_out_fit_without_compiling():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 400))
    cases = {
        "gaussian": [a, a + b, c],
        "parametric": rng.gumbel(size=(3, 400)),
        "nonparametric": [a, a**2 + 0.3 * b, c],
    }
    je.latent.fit(samples())
    with compilations() as names:
        assert [je.latent.fit(np.transpose(columns)).kind for columns in cases.values()] == list(cases)
    assert not names


def test_nonparametric_law_finds_what_pair_families_miss():
    def ring_and_parabola(seed):
        rng = np.random.default_rng(seed)
        angle, noise = rng.uniform(0, 2 * np.pi, ROWS), 0.1 * rng.normal(size=(ROWS, 3))
        return np.stack([np.cos(angle), np.sin(angle), np.cos(angle) ** 2], axis=1) + noise

    train, test = ring_and_parabola(0), ring_and_parabola(1)
    vine, ours = (np.mean(je.latent.fit(train, kind).log_prob(test)) for kind in DEPENDENT[1:])
    assert ours > vine + 0.7


def test_vines_of_nearly_one_size_share_their_compilation():
    je.latent.fit(samples(), "kde-vine")
    with compilations() as names:
        je.latent.fit(samples(1)[:-3], "parametric-vine")
    assert not names


def chain_of_families():
    """Each column hangs on the one before it by another pair family, and has another marginal."""
    links = {"gaussian": [0.7], "student": [0.7, 3], "clayton": [2], "gumbel": [2], "frank": [7]}
    u = np.random.default_rng(0).uniform(size=(500, 6))
    for j, (family, parameters) in enumerate(links.items()):
        copula = pv.Bicop(getattr(pv.BicopFamily, family), parameters=np.array(parameters, float)[:, None])
        u[:, j + 1] = copula.hinv1(u[:, j : j + 2])
    laws = stats.norm, stats.logistic, stats.laplace, stats.gumbel_r, stats.gumbel_l, stats.beta(2, 4)
    return np.stack([law.ppf(column) for law, column in zip(laws, u.T, strict=True)], axis=1)


@pytest.mark.slow
def test_a_vine_finds_a_chain_and_is_differentiable_in_every_family():
    data = chain_of_families()

    def total(data):
        vine = je.latent.fit(data, "parametric-vine")._base.copula
        families = jnp.sort(jax.lax.stop_gradient(vine.pairs[:5, 0]))
        found = (families == jnp.arange(1.0, 6.0)).all() & (vine.drawable == 1)
        return jnp.where(found, vine.pairs[:, 1:3].sum(), 0)

    assert_gradient(total, data, step=1e-5)


@pytest.mark.parametrize("kind", ["gaussian", "hermite", "nonparametric"])
@pytest.mark.slow
def test_fits_are_differentiable(kind):
    noise = np.random.default_rng(2).normal(size=(5, 3))
    assert_gradient(
        lambda data: jnp.sin(fit_or_standard(data, kind).transform(noise)).sum(), samples(), step=1e-7
    )


def fit_or_standard(data, kind):
    return fit_standard(data, kind)[0] if kind == "nonparametric" else je.latent.fit(data, kind)


@pytest.mark.parametrize("kind", ["parametric-vine", "nonparametric"])
@pytest.mark.slow
def test_vmapped_fits_equal_separate_ones(kind):
    data = np.stack([samples(seed) for seed in range(8)])
    laws = jax.jit(jax.vmap(lambda one: je.latent.fit(one, kind)))(data)
    for index, one in enumerate(data):
        law = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], laws)
        np.testing.assert_allclose(draws(law), draws(je.latent.fit(one, kind)), atol=1e-6)


@pytest.mark.parametrize("kind", ["parametric-vine", "hermite", "nonparametric"])
def test_lowers_to_cuda(kind):
    def function(data):
        law = je.latent.fit(data, kind)
        return law.log_prob(law.sample(KEY, num=4))

    assert_lowers_to_cuda(function, samples())


@pytest.mark.parametrize("kind", DEPENDENT[1:])
@pytest.mark.slow
def test_gradients_in_the_law_and_the_point(kind):
    law = je.latent.fit(samples(), kind)
    assert_gradient(lambda both: both[0].log_prob(both[1]).sum(), (law, samples(1)[:5]), step=1e-8)


@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_float32(float32, kind):
    data = samples() * [1e-6, 2e11, 1] + [0, 0, 1e3]
    law = je.latent.fit(data, kind)
    z = draws(law)
    assert z.dtype == np.float32
    np.testing.assert_allclose(z.astype(float).std(axis=0), data.std(axis=0), rtol=0.03)


@pytest.mark.slow
def test_a_law_is_a_prior(lenient):
    law = je.latent.fit(samples(), "nonparametric")

    def log_likelihood(z):
        return -((z[..., 1] - 1.5) ** 2) / (2 * 0.5**2)

    sampler = blackjax.hmc(lambda z: law.log_prob(z) + log_likelihood(z), 0.04, jnp.ones(3), 25)

    def step(state, key):
        state = sampler.step(key, state)[0]
        return state, state.position

    run = jax.jit(lambda start: jax.lax.scan(step, sampler.init(start), jax.random.split(KEY, 1500))[1])
    chain, z = run(np.array([1.5, 1.0, 1.0])), draws(law)
    expected = np.average(z, axis=0, weights=np.exp(log_likelihood(z)))
    np.testing.assert_allclose(np.mean(chain[100:], axis=0), expected, atol=0.1)


@pytest.mark.parametrize(
    ("data", "kind", "message"),
    [
        ([[1.0, 2.0]], "kde", "samples has shape .* at least 2"),
        ([[1.0, 2.0], [np.nan, 1.0]], "kde", "samples has NaN in row 1, column 0"),
        (np.zeros((3, 2, 2)), "kde", "samples must have shape"),
        (np.zeros((0, 2)), "kde", "samples is empty"),
        (np.zeros((3, 2)), "vine", "kind must be one of"),
        (np.zeros((3, 257)), "kde-vine", "over the limit of 256"),
    ],
)
def test_bad_input(data, kind, message):
    with pytest.raises(je.InputError, match=message):
        je.latent.fit(data, kind)


def test_auto_names_what_to_give_under_a_trace():
    with pytest.raises(je.InputError, match="give kind="):
        jax.jit(je.latent.fit)(samples())
    with pytest.raises(je.InputError, match="give latent="):
        jax.jit(lambda scores: fit_standard(scores, "auto")[0])(samples())
