"""`fit_hetgp`: the published ways to learn varying noise, and the default that cross-validates its own."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_choice, as_count
from jaxemu._methods.optimise import select
from jaxemu._model.training import refittable
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Flag, Numbers, PyTree
from jaxemu.covariance import Covariance
from jaxemu_kernels.staging import kernel, map_together, on_cpu

from ._build import Part, build, stack
from ._data import Training, Trend, prepare, read_runs, tolerance
from ._fit import without_copies
from ._likelihood import Problem
from ._model import GaussianProcess
from ._neighbours import Counts, Neighbours, with_like_counts
from ._noise import EVIDENCE, Learned, Noise, above, learn
from ._posterior import Fitted, fitted
from ._scatter import site_factors
from ._search import Found, default_tolerance, refine, search
from ._sites import Sites
from ._solver import Surface

MAX_OUTPUTS = 256
_TOGETHER = 2**24
"""The most entries in the covariance matrices of outputs that a GPU fits at once."""


@refittable()
def fit_hetgp(
    x: Numbers,
    y: Numbers,
    covariance: Covariance | Callable[..., jax.Array] | None = None,
    trend: Trend = "constant",
    transform: str | None = None,
    method: str = "auto",
    *,
    iterations: int = 1,
    tol: float | None = None,
    solver: str = "auto",
    neighbours: int | None = None,
) -> GaussianProcess:
    """Fit a Gaussian process whose noise varies with the inputs, from runs with or without replicates.

    Args:
        x: `(n, d)` inputs, one run a row. Equal rows are replicates. A column of text or of pandas categories
            is categorical.
        y: `(n,)`, or `(n, k)`. Each output gets its own process, and the outputs of a run are correlated.
            A row with NaN is left out.
        covariance: The family to fit, as in `fit_gp`. Left out, cross-validation chooses.
        trend: `"constant"`, `"linear"`, or a list of the inputs that have a linear term.
        transform: `"log"` models log `y`, so that predictions are lognormal.
        method: `"auto"` chooses between constant and varying noise and calibrates the result, by
            cross-validation over sites. `"pr-se"`, which needs replicates, and `"er-se"` are the methods of
            Yi and Taflanidis. `"homoscedastic"` fits constant noise.
        iterations: How often `"er-se"` takes its steps 2 and 3.
        tol: Stop each search when a step promises fewer nats than this.
        solver: `"dense"` is exact and takes 10,000 sites. `"neighbours"` predicts from landmarks and near sites, in
            time linear in the runs. `"auto"` takes the first where it can.
        neighbours: How many near sites a prediction has. Left out, as many as help, up to 256.

    It warns where the runs' scatter is plainly not normal. The fit works under `jit`, `vmap` and `grad`.

    >>> import numpy as np, jaxemu as je
    >>> x = np.linspace(0, 1, 120)
    >>> y = np.sin(6 * x) + (0.02 + 0.5 * x) * np.random.default_rng(0).normal(size=120)
    >>> quiet, loud = je.fit_hetgp(x, y).noise_variance([0.1, 0.9])
    >>> bool(loud > 10 * quiet)
    True
    """
    as_choice(transform, "transform", (None, "log"))
    as_choice(method, "method", ("auto", "pr-se", "er-se", "homoscedastic"))
    iterations, tol = as_count(iterations, "iterations"), tolerance(tol)
    if iterations > 1 and method != "er-se":
        raise InputError(f"iterations applies to method='er-se' only, not {method!r}; leave it out")
    runs, levels = read_runs(x, y)
    outputs, remedy = runs.y[0].size, "fit the outputs in groups, or use fit_gp, where they share one factor"
    check_limit(outputs, MAX_OUTPUTS, "the number of columns of y", remedy)
    training = prepare(
        runs, levels, transform, covariance, trend, solver=solver, neighbours=neighbours, separate=outputs
    )
    site = training.groups.site
    replicated = len(site) if is_traced(site) else int((np.bincount(site) > 1).sum())
    if method == "pr-se" and replicated < 2:
        raise InputError(
            f"method='pr-se' needs replicates at two or more sites, but x has them at {replicated}; "
            "repeat some rows of x, or use method='er-se' or 'auto', which need none"
        )

    def posed(column: Data) -> tuple[Problem, jax.Array]:
        sites, shape = without_copies(training.sites(column[:, None]), True)
        problem = Problem(
            training.covariance, sites, shape, training.trend, layout=training.layout, counts=training.counts
        )
        return problem, to_device(namespace(column).stack([column.min(), column.max()]))

    def one(column: Data) -> tuple[Part, jax.Array | None]:
        if method == "er-se":
            return _enhanced_replication(posed(column)[0], training, column, iterations, tol), None
        return _solve(*posed(column), method, tol, replicated > 0)

    together = _TOGETHER // training.groups.size**2
    if outputs > 1 and is_traced(training.values, training.points, training.covariance, results=True):
        parts, gains = map_together(one, to_device(training.values.T), most=together)
    elif min(outputs, together) > 1 and method != "er-se" and training.counts is None and not on_cpu():
        problems = stack([posed(column) for column in training.values.T])
        parts, gains = _solve_together(problems, method, tol, replicated > 0, together)
    else:
        parts, gains = stack(with_like_counts([one(training.values[:, i]) for i in range(outputs)]))
    entries: dict[str, PyTree] = {"method": method, "transform": transform}
    if gains is not None:
        gains, inflation = on_host((gains, parts.inflation))
        if not is_traced(gains):
            kinds = tuple("varying" if gain > EVIDENCE else "constant" for gain in gains)
            entries["noise"] = kinds if outputs > 1 else kinds[0]
        pick = slice(None) if runs.y.ndim == 2 else 0
        entries |= {"varying_noise_gain": gains[pick], "epistemic_inflation": inflation[pick]}
    return build("Heteroscedastic Gaussian process", training, parts, entries, transform=transform)


def _solve(
    problem: Problem, ends: jax.Array, method: str, tol: float | None, replicated: bool
) -> tuple[Part, jax.Array | None]:
    """One output's fit, and the gain of varying noise if it was put to the test."""
    if method == "auto":
        return _auto(problem, ends, tol, replicated=replicated)
    if method == "pr-se":
        return _partial_replication(problem, tol), None
    return _final(problem, search(problem, tol), None, True), None


@kernel("method", "tol", "replicated", "most")
def _solve_together(
    posed: tuple[Problem, jax.Array], method: str, tol: float | None, replicated: bool, most: int
) -> tuple[Part, jax.Array | None]:
    return map_together(lambda own: _solve(own[0], own[1], method, tol, replicated), posed, most=most)


def _with_shape(problem: Problem, shape: jax.Array) -> Problem:
    return eqx.tree_at(lambda p: p.shape, problem, shape)


def _final(problem: Problem, found: Found, noise: Noise | None, converged: Flag) -> Part:
    fit = fitted(problem, found)
    nugget, shape, searched, converged = on_host((fit.nugget, problem.shape, found.converged, converged))
    level = to_device(nugget * namespace(shape).where(shape.max() > 0, 1.0, 0.0))
    final = dataclasses.replace(noise or Noise(level), level=level, floor=fit.floor)
    return Part(
        fit,
        found._replace(converged=searched & converged),
        final,
        nugget * shape[fit.posterior.judged],
        np.ones(()),
    )


@kernel()
def _normalised(problem: Problem, field: Fitted) -> tuple[Problem, Noise]:
    """The problem whose noise is the exponential of a secondary process, scaled to a mean of one."""
    sites, surface = problem.sites, field.posterior.mean
    assert isinstance(surface, Surface | Neighbours)
    logs = surface(sites.points)[:, 0]
    level = jax.nn.logsumexp(logs, b=sites.present / sites.present.sum())
    return _with_shape(problem, problem.shape * above(logs - level, 0)), Noise(
        field.nugget, surface.shifted(-level)
    )


def _secondary(
    problem: Problem, sites: Sites, least: float, tol: float | None
) -> tuple[Problem, Noise, jax.Array]:
    """Step 2 of both published methods: a process of constant noise through log variances.

    δ is above `least`. The paper keeps it above one, without which single squared residuals get interpolated.
    """
    progress.step("fitting the noise")
    logs = Problem(
        problem.covariance,
        sites,
        to_device(np.ones(len(sites.counts))),
        (),
        least=least,
        layout=problem.layout,
        counts=problem.counts,
    )
    found = search(logs, tol)
    return *_normalised(problem, fitted(logs, found)), found.converged


@kernel()
def _log_variances(sites: Sites) -> Sites:
    """Eq. 2 at the sites that have replicates. Where a few agree by chance, a floor keeps the log finite."""
    replicated = (sites.counts > 1.5).astype(sites.counts.dtype)
    variances = sites.scatter / jnp.maximum(sites.counts - 1, 1)[:, None]
    logs = jnp.log(variances + 1e-6 * variances.sum() / jnp.maximum(replicated.sum(), 1) + 1e-30)
    # Copies that were counted once leave no site, and then a constant stands in.
    present = jnp.where(replicated.any(), replicated, sites.present)
    return Sites(sites.points, present, logs * replicated[:, None], jnp.zeros_like(logs))


def _partial_replication(problem: Problem, tol: float | None) -> Part:
    varying, noise, converged = _secondary(problem, _log_variances(problem.sites), 0.0, tol)
    return _final(varying, search(varying, tol), noise, converged)


@kernel()
def _fitted_means(fit: Fitted) -> jax.Array:
    return fit.posterior.mean(fit.posterior.prior.points)


def _enhanced_replication(
    problem: Problem, training: Training, column: Data, iterations: int, tol: float | None
) -> Part:
    part = _final(problem, search(problem, tol), None, True)
    for _ in range(iterations):
        squares = (column[:, None] - training.groups.spread(on_host(_fitted_means(part.fit)))) ** 2  # Eq. 3
        logs = namespace(squares).log(
            squares + 1e-10 * (training.weights @ squares).sum() / training.weights.sum() + 1e-30
        )
        varying, noise, converged = _secondary(problem, training.sites(logs), 1.0, tol)
        converged = on_host(converged) & part.found.converged
        part = _final(varying, refine(varying, part.found, tol), noise, converged)
    return part


def _auto(
    problem: Problem, ends: jax.Array, tol: float | None, *, replicated: bool
) -> tuple[Part, jax.Array]:
    found = search(problem, tol)
    first = fitted(problem, found)
    progress.step("fitting the noise")
    noise_tol = to_device(default_tolerance(problem) if tol is None else tol)
    learned = learn(problem.sites, ends, first, first, noise_tol)
    gain = learned.gain
    # Residuals under constant noise are too large where the noise is low, so the noise is learned twice.
    if is_traced(gain) or on_host(gain) > EVIDENCE:
        varying = _adopt(problem, first, learned, gain, replicated)[0]
        if isinstance(own := first.posterior, Neighbours):  # The second fit is judged as the first was.
            varying = dataclasses.replace(varying, counts=Counts(own.many, own.few))
        second = fitted(varying, found)
        learned = _unless_worse(learn(problem.sites, ends, first, second, noise_tol), learned)
    varying, learned = _adopt(problem, first, learned, gain, replicated)
    part = _final(varying, refine(varying, found, tol), learned.noise, learned.converged)
    fit, inflation, unseen = _calibrate(varying, first, part.fit, learned)
    return part._replace(fit=fit, inflation=inflation, unseen=unseen), gain


@kernel()
def _unless_worse(second: Learned, first: Learned) -> Learned:
    """The noise as learned the second time, unless that predicts held-out sites worse than a constant does."""
    return select(second.gain > 0, second, first)


@kernel("replicated")
def _adopt(
    problem: Problem, first: Fitted, learned: Learned, gain: jax.Array, replicated: bool
) -> tuple[Problem, Learned]:
    """The problem with the learned noise if cross-validation prefers it, and else with constant noise.

    Replicated sites may then depart from either, if all are judged.
    """
    better, sites = (gain > EVIDENCE) & (problem.shape > 0).any(), problem.sites
    noise = eqx.tree_at(
        lambda n: (n.surface.weights, n.surface.coefficients, n.spread, n.least),
        learned.noise,
        replace_fn=lambda leaf: jnp.where(better, leaf, 0),
    )
    shape, unseen = (jnp.where(better, value, 1) for value in (learned.shape, learned.unseen))
    converged = learned.converged | ~better
    judged = first.posterior.judged
    if replicated and isinstance(judged, slice):
        scatter = sites.scatter[:, 0] / (first.posterior.scale[0] * (first.nugget + first.floor))
        factors = site_factors(sites, scatter, shape, unseen, learned.least_at_sites)
        converged |= factors.elsewhere != 1  # The smooth function is then only a rough guide.
        noise = dataclasses.replace(noise, factors=factors)
        shape, unseen = shape * factors(sites.points), unseen * factors.elsewhere
    shape, unseen = problem.shape * shape, problem.shape[judged] * unseen
    return _with_shape(problem, shape), Learned(noise, shape, unseen, gain, converged, learned.least_at_sites)


@kernel()
def _calibrate(
    problem: Problem, first: Fitted, fit: Fitted, learned: Learned
) -> tuple[Fitted, jax.Array, jax.Array]:
    """Scale the epistemic variance and the noise so that they best predict left-out runs.

    Returns the fit at its new scale, the factor on the epistemic variance beyond it, and the left-out relative noise.
    """
    sites, scale = problem.sites.take(fit.posterior.judged), fit.posterior.scale
    present, unseen = sites.present, learned.unseen
    counts, noise = jnp.maximum(sites.counts, 1), fit.nugget * unseen + fit.floor
    squares, scatter = fit.residual[:, 0] ** 2 / scale[0], sites.scatter[:, 0] / scale[0]
    repeats = sites.counts - present

    def step(_: jax.Array, logs: jax.Array) -> jax.Array:
        """Fisher scoring on the logs of the two factors, under a normal prior of variance 0.5."""
        parts = jnp.exp(logs)[:, None] * jnp.stack([fit.epistemic, noise / counts])
        variance = parts.sum(axis=0)
        shares = present[None, :] * parts / variance[None, :]
        within = (scatter / jnp.where(noise > 0, noise, 1)).sum() * jnp.exp(-logs[1]) - repeats.sum()
        last = jnp.asarray([0, 1], logs.dtype)
        slope = (shares @ (squares / variance - 1) + last * within) / 2 - logs / 0.5
        curvature = shares @ shares.T / 2 + jnp.diag(last * repeats.sum() / 2 + 1 / 0.5)
        return logs + 0.7 * jnp.clip(jnp.linalg.solve(curvature, slope), -1, 1)

    epistemic_factor, noise_factor = jnp.exp(lax.fori_loop(0, 30, step, jnp.zeros(2, scale.dtype)))
    # Where noise dominates, the mean's error is mostly the noise's doing, and no misfit of the covariance lessens it.
    # A learned noise can take its place in the residuals, so that they ask for too small a factor.
    noisy = present @ (noise / (noise + counts * fit.epistemic + 1e-30)) / present.sum()
    epistemic_factor = jnp.maximum(epistemic_factor, noisy * noise_factor)
    # A lower bound on the noise is meant to exceed what the quiet runs show, so these must not scale it down again.
    learned_level = (
        first.posterior.scale[0] * (first.nugget + first.floor) / (scale[0] * (fit.nugget + fit.floor))
    )
    bounded = learned.noise.least is not None and learned.noise.least > 0
    noise_factor = jnp.where(bounded, jnp.maximum(noise_factor, learned_level), noise_factor)
    # The hyperparameters have seen every site, so leave-one-out errors are still a little too small.
    inputs = problem.inputs
    optimism = 2 * (inputs + 2) / present.sum()  # Akaike's count, as a share of the variance.
    variance = epistemic_factor * fit.epistemic + noise_factor * noise / counts
    extra = optimism * present.sum() / (present @ (fit.epistemic / variance))
    change = (problem.sites.counts.sum() * jnp.log(noise_factor) + fit.dof * (1 / noise_factor - 1)) / 2
    posterior = eqx.tree_at(lambda p: p.scale, fit.posterior, scale * noise_factor)
    fit = fit._replace(posterior=posterior, log_likelihood=fit.log_likelihood - change)
    # Below ten sites an input, the lengthscales overfit in a way that leaving one site out cannot show. Of many
    # inputs few are taken to matter. The rule is empirical; `bench.studies.hetgp` checks it on random functions.
    sparsity = 10 * jnp.minimum(inputs, 4 * jnp.log1p(inputs)) / present.sum()
    return fit, jnp.clip(sparsity, 1, 10) * (epistemic_factor + extra) / noise_factor, fit.nugget * unseen
