"""A vine of 30 variables on 1000 rows, and draws from it, beside pyvinecopulib. Also the default latent law."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import stats

import jaxemu as je

from ..harness import Row, Setting, timed


def samples(seed: int, rows: int, size: int) -> np.ndarray:
    """Three skewed factors with heavy-tailed noise: dependence in several trees, of no one family."""
    loadings = np.random.default_rng(0).normal(size=(3, size)) * np.array([[1.0], [0.6], [0.4]])
    rng = np.random.default_rng(seed)
    factors = (rng.gamma(4, size=(rows, 3)) - 4) / 2
    return factors @ loadings + 0.7 * rng.standard_t(6, size=(rows, size))


def run(setting: Setting) -> Iterator[Row]:
    rows, size, num = (100, 3, 1000) if setting.quick else (1000 * setting.scale, 30, 10_000 * setting.scale)
    train, test, key = samples(1, rows, size), samples(2, 2000, size), jax.random.key(0)
    fit = timed(lambda: je.latent.fit(train, "kde-vine"), repeats=1)
    draws = timed(lambda: fit.result.sample(key, num=num))
    few = train[: 300 * setting.scale, :8]
    yield Row(f"default latent law, {few.shape[1]} × {len(few)}", timed(lambda: je.latent.fit(few)))
    jobs = f"vine fit, {size} × {rows}", f"vine, {num} draws"
    if setting.scale > 1:
        yield from (Row(jobs[0], fit), Row(jobs[1], draws))
        return

    import pyvinecopulib as pv

    names = "indep", "gaussian", "student", "clayton", "gumbel", "frank"
    # Its own search over all regular vines, which may truncate as ours does.
    controls = pv.FitControlsVinecop(
        family_set=[getattr(pv.BicopFamily, name) for name in names],
        selection_criterion="aic",
        select_trunc_lvl=True,
        num_threads=2,
    )
    their_fit = timed(lambda: pv.Vinecop.from_data(pv.to_pseudo_obs(train), controls=controls), repeats=0)
    their_draws = timed(lambda: their_fit.result.sample(num, num_threads=2, seeds=[1]), repeats=1)

    # Both copulas are scored on the same held-out ranks.
    ranks = np.stack([np.searchsorted(np.sort(a), b) for a, b in zip(train.T, test.T, strict=True)], axis=1)
    scores = stats.norm.ppf((ranks + 0.5) / (rows + 1))[:, np.argsort(fit.result._places)]
    ours = np.mean(fit.result._base.copula.log_prob(scores) - stats.norm.logpdf(scores).sum(axis=1))
    theirs = np.mean(np.log(their_fit.result.pdf((ranks + 0.5) / (rows + 1))))
    errors = f"held-out copula log density {ours:.2f}, rival {theirs:.2f}"
    yield Row(jobs[0], fit, "pyvinecopulib", their_fit, "5×", errors)
    truth = stats.spearmanr(test)[0]
    ours, theirs = (np.abs(stats.spearmanr(t.result)[0] - truth).mean() for t in (draws, their_draws))
    errors = f"rank correlations off by {ours:.3f}, rival {theirs:.3f}"
    yield Row(jobs[1], draws, "pyvinecopulib", their_draws, "2×", errors)
