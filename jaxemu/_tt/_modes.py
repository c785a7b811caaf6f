"""From the trains of the cumulant functions to the modes, the eigenvalues and the factors' third cumulant."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxemu_kernels import cross, cumulants, eigen, safe, spectrum, trains
from jaxemu_kernels.staging import kernel, map_blocks

from .._core.checks import check_limit
from ..domains import Nurbs
from ..domains._nurbs import MAX_QUADRATURE_POINTS, span_rule
from . import _sweep, _symmetric
from ._fixed import Skeleton
from ._function import Pullback

_PROBES = 256


class Spectrum(NamedTuple):
    """Every mode of the covariance's train. Columns of `last` and `dual` are cut or mixed to choose among them."""

    values: Any
    """Descending, and zero where lost in rounding."""
    last: Any
    """The last core of the modes' train."""
    dual: Any
    """That of the functions which take a field to its factors. It differs from `last` only in its derivative."""
    measure: Any
    total: Any
    """The integral of the true variance."""
    lowest: Any


def _rule(chart: Any, sizes: list[int], dtype: Any) -> tuple[list[jax.Array], jax.Array, jax.Array]:
    """Gauss nodes in each direction, and the points and weights of their grid, for products of two fibres."""
    orders = [size + max(8 // (len(ends) - 1), 2) for size, ends in zip(sizes, chart._breaks, strict=True)]
    rules = [span_rule(*pair) for pair in zip(chart._breaks, orders, strict=True)]
    count = math.prod(len(nodes) for nodes, _ in rules)
    check_limit(count, MAX_QUADRATURE_POINTS, "the number of quadrature points", "use fewer knots")
    nodes, weights = ([jnp.asarray(rule[part], dtype) for rule in rules] for part in (0, 1))
    grid = jnp.stack(jnp.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(count, -1)
    return nodes, grid, functools.reduce(lambda a, b: (a[:, None] * b[None, :]).ravel(), weights)


def _products(
    chart: Any, physical: bool, first: trains.Cores, second: trains.Cores
) -> tuple[jax.Array, jax.Array]:
    """The mean products of two trains' functions under the measure, and the domain's measure.

    The Jacobian stays out of the cross, because it is not smooth at a collapsed edge.
    """
    dtype = first[0].dtype
    if not (physical and isinstance(chart, Nurbs)):
        return trains.gram(first, second), chart.width.prod() if physical else jnp.ones((), dtype)
    nodes, grid, weights = _rule(
        chart, [max(a.shape[2], b.shape[2]) for a, b in zip(first, second, strict=True)], dtype
    )
    weights = weights * chart._density(grid)
    shares = safe.divide(weights, weights.sum())
    return trains.weighted_gram(chart._breaks, first, second, nodes, shares), weights.sum()


def _mean_variance(covariance: Pullback, physical: bool, cores: trains.Cores) -> jax.Array:
    """The true variance's mean over the domain, which shows what the train as well as truncation has lost."""
    chart, dtype = covariance.chart, cores[0].dtype
    if len(cores) <= 3 or isinstance(chart, Nurbs):
        _, grid, weights = _rule(chart, [core.shape[2] for core in cores], dtype)
    else:
        grid = jnp.asarray(_sweep.net(2**14, len(cores)) * 2.0**-32, dtype)
        weights = jnp.ones(len(grid), dtype)
    if physical and isinstance(chart, Nurbs):
        weights = weights * chart._density(grid)
    variances = map_blocks(lambda u: covariance.function._diagonal(chart._points(u)), grid, size=8192)
    return variances @ safe.divide(weights, weights.sum())


@kernel("physical")
def decompose(covariance: Pullback, skeleton: Skeleton, error: jax.Array, physical: bool) -> Spectrum:
    """The eigenpairs of L C(P, P) L', by the paper's Algorithm 4 with Cholesky factors for QR."""
    cores, size = skeleton.cores, len(skeleton.live)
    gram, measure = _products(covariance.chart, physical, cores, cores)
    eps = float(jnp.finfo(gram.dtype).eps)
    factor = jnp.linalg.cholesky(gram + jnp.diag(jnp.where(skeleton.live, 8 * eps * jnp.diagonal(gram), 1)))
    matrix = factor.T @ _symmetric.at_pivots(covariance, skeleton) @ factor
    scale = lax.stop_gradient(jnp.abs(matrix).max())
    values, vectors, lowest = spectrum.dense_pairs(_reunited(safe.divide(matrix, scale), error), size, 1.0)

    # Values at fixed points settle the basis among equal eigenvalues, and the signs, whatever the key.
    probes = jnp.asarray(_sweep.net(_PROBES, len(cores)) * 2.0**-32, gram.dtype)
    inverse = solve_triangular(factor.T, jnp.eye(size, dtype=gram.dtype))
    probed = trains.evaluate(covariance.breaks, cores, probes) @ inverse @ vectors
    moments = probed.T @ (jnp.linspace(0, 1, _PROBES, dtype=gram.dtype)[:, None] ** 2 * probed)
    rotation = spectrum.fixed_basis(values, safe.divide(moments, lax.stop_gradient(jnp.linalg.norm(moments))))
    vectors = vectors @ rotation * eigen.signs(probed @ rotation)[None, :]

    dual = 2 * vectors - vectors @ (vectors.T @ vectors)
    last, dual = (cores[-1] @ (inverse @ part)[None, None] * lax.rsqrt(measure) for part in (vectors, dual))
    values = jnp.where(spectrum.resolved(values), values, 0) * scale * measure
    total = _mean_variance(lax.stop_gradient(covariance), physical, cores) * measure
    return Spectrum(values, last, dual, measure, total, lowest * scale * measure)


def _reunited(matrix: jax.Array, error: jax.Array) -> jax.Array:
    """The matrix with eigenvalues made equal again where no more than the train's error has parted them."""
    values, vectors = jnp.linalg.eigh(-lax.stop_gradient(matrix))
    labels = spectrum.groups(-values, jnp.minimum(error / 4, 1e-6))
    return matrix + (vectors * (values - spectrum.group_average(values, labels))[None, :]) @ vectors.T


@kernel("physical")
def latent_cumulant(
    function: Pullback, skeleton: Skeleton, dual: trains.Cores, values: jax.Array, physical: bool
) -> jax.Array:
    """The third cumulant of the factors, each scaled to unit variance (Eq. 39)."""
    products, measure = _products(function.chart, physical, skeleton.cores, dual)
    products *= safe.divide(measure, safe.sqrt(values))[None, :]
    return cumulants.symmetrised(_symmetric.projected(function, skeleton.pivots, products))


def reduced(values: np.ndarray, tensor: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, ...]:
    """The variances, mixing matrix and unit third cumulant of the factors in the span of `basis` (Eq. 45).

    Unlike the paper's, they are turned within that span to be uncorrelated, as a field's latent entries are.
    """
    variances, turn = np.linalg.eigh(basis.T @ (values[:, None] * basis))
    variances, mixing = np.maximum(variances[::-1], 0), basis @ turn[:, ::-1]
    mixing = mixing * np.sign(mixing[np.abs(mixing).argmax(axis=0), np.arange(len(variances))])
    whitened = np.sqrt(values)[:, None] * mixing / np.sqrt(np.where(variances > 0, variances, 1))
    return (
        variances,
        mixing,
        np.einsum("ijk,ia,jb,kc->abc", tensor, whitened, whitened, whitened, optimize=True),
    )


@kernel()
def rebuilt_errors(
    functions: tuple[Pullback, ...],
    cores: trains.Cores,
    values: jax.Array,
    tensor: jax.Array | None,
    key: jax.Array,
) -> list[jax.Array]:
    """The final global random test of Eq. 46, for the covariance and then any third cumulant."""
    functions, cores, values, tensor = lax.stop_gradient((functions, cores, values, tensor))
    tests = jax.random.uniform(key, (1000, functions[-1].order, len(cores)), values.dtype)
    modes = trains.evaluate(functions[0].breaks, cores, tests.reshape(-1, len(cores)))
    a, b, *c = (modes * jnp.sqrt(values)[None, :]).reshape(*tests.shape[:2], -1).swapaxes(0, 1)
    rebuilt = [(a * b).sum(axis=1), *([] if tensor is None else [cumulants.contracted(tensor, (a, b, c[0]))])]
    return [
        cross.relative_error(ours, function(tests[:, : function.order].reshape(len(tests), -1)))
        for ours, function in zip(rebuilt, functions, strict=True)
    ]
