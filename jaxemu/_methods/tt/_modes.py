"""From the trains of the cumulant functions to the modes, the eigenvalues and the factors' third cumulant.

Polynomials at fixed points are tabulated on the host, which saves most of what there would be to compile.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxemu._errors import check_limit
from jaxemu._staging.tracing import to_device
from jaxemu.domains._quadrature import MAX_QUADRATURE_POINTS, span_rule, tensor_rule
from jaxemu.domains._region import Chart
from jaxemu_kernels import safe
from jaxemu_kernels.linalg import eigen
from jaxemu_kernels.staging import kernel, map_blocks
from jaxemu_kernels.tt import cross, cumulants, trains

from . import _fibres, _sweep, _symmetric
from ._cross import TEST_POINTS
from ._fixed import Skeleton
from ._function import Pullback

_PROBES = 256


class Spectrum(NamedTuple):
    """Every mode of the covariance's train. `last` and `dual` have a mode on each entry of their last axis."""

    values: Any
    """Descending, and zero where lost in rounding."""
    last: Any
    """The last core of the modes' train."""
    dual: Any
    """That of the functions which take a field to its factors; it differs from `last` in its derivative."""
    measure: Any
    total: Any
    """The integral of the true variance."""
    lowest: Any


class _Rule(NamedTuple):
    """Quadrature for products of two trains."""

    points: jax.Array
    weights: jax.Array
    values: list[jax.Array] | None
    """Each direction's polynomials at its nodes, if the Jacobian varies and so the grid must be summed."""


def _rule(chart: Chart, physical: bool, *cores: trains.Cores) -> _Rule:
    sizes, breaks = (
        np.max([[core.shape[2] for core in train] for train in cores], axis=0).tolist(),
        chart.breaks,
    )
    curved = physical and chart.curved
    if len(sizes) > 3 and not curved:
        return _Rule(
            to_device(_sweep.net(2**16, len(sizes)) * 2.0**-32), to_device(np.full(2**16, 2.0**-16)), None
        )
    orders = [size + max(8 // (len(ends) - 1), 2) for size, ends in zip(sizes, breaks, strict=True)]
    if chart.parts > 1:
        orders[0] = 1  # Nothing varies along the parameter that selects the patch.
    count = math.prod(order * (len(ends) - 1) for order, ends in zip(orders, breaks, strict=True))
    check_limit(count, MAX_QUADRATURE_POINTS, "the number of quadrature points", "use fewer knots, or kl")
    points, weights = tensor_rule([span_rule(*pair) for pair in zip(breaks, orders, strict=True)])
    values = [
        to_device(
            _fibres.polynomials(span_rule((0.0, 1.0), order)[0], size) / np.sqrt(np.diff(ends))[:, None, None]
        )
        for ends, order, size in zip(breaks, orders, sizes, strict=True)
    ]
    return _Rule(to_device(points), to_device(weights), values if curved else None)


@kernel("physical")
def _shares(chart: Chart, rule: _Rule, physical: bool) -> tuple[jax.Array, jax.Array]:
    """Each node's share of the measure, and the measure.

    The Jacobian enters here and stays out of the cross, because it is not smooth at a collapsed edge.
    """
    if rule.values is None:
        return rule.weights, chart.density(rule.points[:1])[0] if physical else jnp.full(
            (), chart.parts, rule.weights.dtype
        )
    weights = rule.weights * chart.density(rule.points)
    return safe.divide(weights, weights.sum()), weights.sum()


@kernel()
def _mean_variance(covariance: Pullback, points: jax.Array, shares: jax.Array) -> jax.Array:
    """Of the true covariance, which shows what the train as well as truncation has lost."""
    chart, function = lax.stop_gradient((covariance.chart, covariance.function))
    return map_blocks(lambda u: function._diagonal(chart.points(u)), points, size=2**16) @ shares


def _bases(breaks: trains.Breaks, cores: trains.Cores, points: np.ndarray) -> list[jax.Array]:
    return [
        to_device(_fibres.basis(ends, core.shape[2], column))
        for ends, core, column in zip(breaks, cores, points.T, strict=True)
    ]


_combine = kernel()(trains.combine)
_at_pivots = kernel()(_symmetric.at_pivots)


def decompose(
    covariance: Pullback, skeleton: Skeleton, error: Any, physical: bool, *, smooth: bool
) -> Spectrum:
    """The eigenpairs of L C(P, P) L'.

    Eigenvalues that only the train's error parts are made equal. With `smooth` their modes take up the
    difference, so that the covariance does not jump when a change parts them further.
    """
    cores = skeleton.cores
    rule = _rule(covariance.chart, physical, cores)
    shares, measure = _shares(covariance.chart, rule, physical)
    gram = (
        trains.gram(cores, cores)
        if rule.values is None
        else trains.weighted_gram(cores, None, rule.values, shares)
    )
    probed = _combine(cores, _bases(covariance.breaks, cores, _sweep.net(_PROBES, len(cores)) * 2.0**-32))
    matrix = _at_pivots(covariance, skeleton.pivots, skeleton.live)
    values, mixings, lowest = _eigenpairs(matrix, gram, probed, to_device(error), to_device(float(smooth)))
    return _scaled(
        values, cores[-1], mixings, measure, _mean_variance(covariance, rule.points, shares), lowest
    )


@kernel()
def _eigenpairs(
    matrix: jax.Array, gram: jax.Array, probed: jax.Array, error: jax.Array, smooth: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, jax.Array], jax.Array]:
    """Algorithm 4, with a Cholesky factor for QR. Gives the modes and their duals as combinations of L."""
    size, squares = len(matrix), jnp.diagonal(gram)
    jitter = jnp.where(squares > 0, 8 * float(jnp.finfo(gram.dtype).eps) * squares, 1)
    factor = jnp.linalg.cholesky(gram + jnp.diag(jitter))
    matrix = factor.T @ matrix @ factor
    scale = lax.stop_gradient(jnp.abs(matrix).max())
    matrix = safe.divide(matrix, scale)
    parting = _parting(lax.stop_gradient(matrix), error)
    values, vectors, lowest = eigen.dense_pairs(matrix - parting, size, 1.0)
    vectors += parting @ vectors * safe.divide(smooth / 2, lax.stop_gradient(values))[None, :]

    # Values at fixed points fix the basis among equal eigenvalues, and the signs, whatever the key.
    inverse = solve_triangular(factor.T, jnp.eye(size, dtype=gram.dtype))
    probed = probed @ inverse @ vectors
    moments = probed.T @ (jnp.linspace(0, 1, len(probed), dtype=gram.dtype)[:, None] ** 2 * probed)
    rotation = eigen.fixed_basis(values, safe.divide(moments, lax.stop_gradient(jnp.linalg.norm(moments))))
    vectors = vectors @ rotation * eigen.signs(probed @ rotation)[None, :]
    dual = 2 * vectors - vectors @ (vectors.T @ vectors)
    values = jnp.where(eigen.resolved(values), values, 0)
    return values * scale, (inverse @ vectors, inverse @ dual), lowest * scale


def _parting(matrix: jax.Array, error: jax.Array) -> jax.Array:
    """The part of the matrix that splits eigenvalues by no more than the train's error: they are equal."""
    values, vectors = jnp.linalg.eigh(-matrix)
    labels = eigen.groups(-values, jnp.minimum(error / 4, 1e-6))
    return (vectors * (eigen.group_average(values, labels) - values)[None, :]) @ vectors.T


@kernel()
def _scaled(
    values: jax.Array,
    core: jax.Array,
    mixings: tuple[jax.Array, jax.Array],
    measure: jax.Array,
    variance: jax.Array,
    lowest: jax.Array,
) -> Spectrum:
    last, dual = (jnp.tensordot(core, mixing * lax.rsqrt(measure), 1) for mixing in mixings)
    return Spectrum(values * measure, last, dual, measure, variance * measure, lowest * measure)


def latent_cumulant(
    function: Pullback, skeleton: Skeleton, dual: trains.Cores, values: jax.Array, physical: bool
) -> jax.Array:
    """The third cumulant of the factors, each scaled to unit variance (Eq. 39)."""
    rule = _rule(function.chart, physical, skeleton.cores, dual)
    shares, measure = _shares(function.chart, rule, physical)
    gram = (
        trains.gram
        if rule.values is None
        else functools.partial(trains.weighted_gram, values=rule.values, weights=shares)
    )
    return _projected(function, skeleton.pivots, gram(skeleton.cores, dual), measure, values)


@kernel()
def _projected(
    function: Pullback, pivots: jax.Array, products: jax.Array, measure: jax.Array, values: jax.Array
) -> jax.Array:
    products *= safe.divide(measure, safe.sqrt(values))[None, :]
    return cumulants.symmetrised(_symmetric.projected(function, pivots, products))


def reduced(values: np.ndarray, tensor: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, ...]:
    """The variances, mixing matrix and unit third cumulant of the factors in the span of `basis` (Eq. 45).

    Unlike the paper's, they are turned within that span to be uncorrelated, as a field's latent entries are.
    """
    variances, turn = np.linalg.eigh(basis.T @ (values[:, None] * basis))
    variances, mixing = np.maximum(variances[::-1], 0), basis @ turn[:, ::-1]
    mixing = mixing * np.sign(mixing[np.abs(mixing).argmax(axis=0), np.arange(len(variances))])
    whitened = np.sqrt(values)[:, None] * mixing / np.sqrt(np.where(variances > 0, variances, 1))
    return variances, mixing, np.einsum("ijk,ia,jb,kc->abc", tensor, *[whitened] * 3, optimize=True)


def rebuilt_errors(
    functions: tuple[Pullback, ...], cores: trains.Cores, values: jax.Array, tensor: jax.Array | None
) -> list[jax.Array]:
    """The final global random test of Eq. 46, for the covariance and then any third cumulant."""
    tests = np.random.default_rng(0).random((3, TEST_POINTS, len(cores)))[: functions[-1].order]
    bases = _bases(functions[0].breaks, cores, tests.reshape(-1, len(cores)))
    return _rebuilt_errors(functions, cores, values, tensor, bases, to_device(tests))


@kernel()
def _rebuilt_errors(
    functions: tuple[Pullback, ...],
    cores: trains.Cores,
    values: jax.Array,
    tensor: jax.Array | None,
    bases: list[jax.Array],
    tests: jax.Array,
) -> list[jax.Array]:
    functions, cores, values, tensor = lax.stop_gradient((functions, cores, values, tensor))
    modes = map_blocks(lambda rows: trains.combine(cores, rows), bases, size=4 * trains.block_size(cores))
    a, b, *c = (modes * jnp.sqrt(values)[None, :]).reshape(*tests.shape[:2], -1)
    rebuilt = [(a * b).sum(axis=1), *([] if tensor is None else [cumulants.contracted(tensor, (a, b, c[0]))])]
    return [
        cross.relative_error(ours, function(jnp.concatenate(tests[: function.order], axis=1)))
        for ours, function in zip(rebuilt, functions, strict=True)
    ]
