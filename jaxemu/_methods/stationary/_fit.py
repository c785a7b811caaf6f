"""`random_field` and `correlated_fields`: check the input, choose a sampler and report."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_count
from jaxemu._inputs.copulas import gaussian_copula
from jaxemu._methods.expansion.functions import (
    Level,
    Local,
    as_mean,
    check_covariance,
    check_mean,
    holds_code,
)
from jaxemu._methods.expansion.marginals import ScoreCovariance, as_marginal
from jaxemu._model.report import judged
from jaxemu._staging.tracing import is_traced, on_host, to_device
from jaxemu._types import Distribution, Numbers
from jaxemu.covariance._base import Covariance, as_covariance
from jaxemu.domains import Grid, Mesh, Points
from jaxemu.domains._patches import region_of

from . import _plan
from ._correlated import CorrelatedFields
from ._field import GaussianField, MappedField
from ._ordering import metric_of

# How many nodes a caller's functions are checked at.
_CHECKED = 2**16


def random_field(
    covariance: Covariance | Callable[[jax.Array, jax.Array], jax.Array],
    domain: Grid | Mesh | Points,
    mean: "Numbers | Callable[[jax.Array], jax.Array]" = 0.0,
    *,
    marginal: str | Distribution | None = None,
    padding: "Numbers | None" = None,
    neighbours: int | None = None,
    anisotropy: Covariance | None = None,
) -> GaussianField | MappedField:
    """A random field with all of its variance, however rough the covariance and however many the nodes.

    A stationary covariance on a `Grid` is drawn exactly, by FFT. Otherwise up to 2048 nodes are drawn exactly from
    the Cholesky factor, and more each from its nearest neighbours. The report gives the `route`, and the largest
    relative `error` of the draws' variogram. The call works under `jit`, `vmap` and `grad`.

    Args:
        covariance: One of `jaxemu.covariance`, or any JAX function `k(a, b)` of two `(d,)` points.
        domain: A `Grid`, `Mesh` or `Points`. Without `x`, results have the grid's shape, or one value a node.
        mean: A number, a JAX function of one `(d,)` point, or an array of values at the nodes.
        marginal: `"lognormal"` for a positive field with this mean and covariance, or a TFP or frozen
            `scipy.stats` distribution for a field with that law and the covariance's correlation.
        padding: The FFT's period over the grid's length: a number of at least 2, or one an axis. By default it
            starts from 2, or more on a small grid, and outside `jit` grows until the embedding is exact.
        neighbours: How many earlier nodes each node is kriged from: by default 30, or 40 in 3-D, and more
            if these miss the variogram by 2%. Giving it chooses that route on any domain.
        anisotropy: A covariance whose lengthscales and rotation say which nodes are near, by default `covariance`
            itself. Give it where that is traced or a plain function, or to keep the neighbours while it changes.

    >>> import jax, jaxemu as je
    >>> field = je.random_field(je.covariance.Exponential([20.0, 4.0]), je.domains.Grid((100, 30)), mean=5.0)
    >>> given = field.condition([[10.0, 3.0], [62.5, 20.0]], [4.2, 6.1])
    >>> draws = given.sample(jax.random.key(0), num=3)
    >>> draws.shape, [round(float(value), 3) for value in draws[:, 10, 3]]
    ((3, 100, 30), [4.2, 4.2, 4.2])
    """
    region = region_of(domain)
    if region.nodes is None:
        raise InputError(
            "domain must have nodes: pass a Grid, a Mesh or Points, such as box.mesh(shape); kl takes a Box or a Nurbs"
        )
    size, given = region.dimension, as_covariance(covariance, region.dimension)
    metric = metric_of(given if anisotropy is None else as_covariance(anisotropy, size), size)
    target, level = Local(given, to_device(region.origin)), as_mean(mean, region)
    probes = region.nodes[:: 1 + len(region.nodes) // _CHECKED]
    named = probes[:, :-1] + region.origin[None, :]
    law = None if marginal is None else as_marginal(marginal, target, level, probes)
    check_mean(level, probes, named, positive=isinstance(marginal, str))
    if holds_code(target) and not is_traced(target, probes, results=True):
        check_covariance(target, np.asarray(probes), np.asarray(named))

    whole, nodes = target if law is None else ScoreCovariance(target, law), to_device(region.nodes)
    stationary = given._is_stationary and (law is None or isinstance(level, Level))
    if region.spacing is not None and stationary and neighbours is None:
        plan, sampler, check, entries = _plan.on_grid(whole, region, metric, _as_padding(padding, size))
    elif padding is not None:
        raise InputError(
            "padding is only for the FFT, which takes a stationary field on a Grid; leave it out"
        )
    else:
        count = None if neighbours is None else as_count(neighbours, "neighbours")
        plan, sampler, check, entries = _plan.on_nodes(whole, region, nodes, metric, count)
    report = judged("Random field", [check], nodes=len(nodes), latent=sampler.size, **entries)
    level = level if law is None else Level(to_device(0.0))
    field = GaussianField(
        region.domain, report, region.columns, whole, level, plan, None, nodes, sampler, None, None
    )  # pyright: ignore[reportCallIssue]
    return field if law is None else MappedField(field, law, report)  # pyright: ignore[reportCallIssue]


def with_marginal(scores: GaussianField, marginal: Distribution) -> MappedField:
    """The field of this law whose normal scores are `scores`, a field of zero mean and unit variance."""
    law = as_marginal(marginal, scores._whole, Level(to_device(0.0)), scores._nodes[:1])  # pyright: ignore[reportArgumentType]
    return MappedField(scores, law, scores.report)  # pyright: ignore[reportCallIssue]


def _as_padding(padding: "Numbers | None", dimension: int) -> np.ndarray | None:
    if padding is None:
        return None
    factors = as_array(padding, "padding")
    if not isinstance(factors, np.ndarray) or factors.shape not in ((), (dimension,)) or factors.min() < 1:
        raise InputError(
            f"padding must be a Python number of at least 2, or {dimension} of them, not {padding!r}"
        )
    return np.broadcast_to(np.maximum(factors, 2), dimension)


def correlated_fields(
    covariance: Covariance | Callable[[jax.Array, jax.Array], jax.Array],
    domain: Grid | Mesh | Points,
    properties: Mapping[str, Distribution],
    correlation: "Numbers | Mapping[tuple[str, str], float]",
    **options: Any,
) -> CorrelatedFields:
    """Random fields of several properties, each with its own marginal law, that are correlated with each other.

    Each property is an increasing map of a normal score. The scores share one correlation in space, and at one
    point they have the `correlation` that is given, as in the Gaussian copula of `Inputs`.

    Args:
        covariance: The scores' correlation in space: a covariance of variance 1.
        domain: A `Grid`, `Mesh` or `Points`.
        properties: From each name to a TFP or frozen `scipy.stats` distribution, or to the two ends of a uniform law.
        correlation: A matrix, a dict such as `{("cohesion", "friction"): -0.5}`, or one number for two properties.
        **options: `padding`, `neighbours` and `anisotropy`, as for `random_field`.

    >>> import jax, jaxemu as je
    >>> from scipy import stats
    >>> laws = {"cohesion": stats.lognorm(0.3, scale=10), "friction": stats.norm(30, 3)}
    >>> soil = je.correlated_fields(je.covariance.Exponential(5.0), je.domains.Grid((40, 20)), laws, -0.5)
    >>> soil.sample(jax.random.key(0), num=3).shape
    (3, 40, 20, 2)
    """
    if not isinstance(properties, Mapping) or len(properties) < 2:
        raise InputError("properties must map two or more names to their laws; for one, use random_field")
    if unknown := options.keys() - {"padding", "neighbours", "anisotropy"}:
        raise InputError(
            f"correlated_fields takes no {min(unknown)}=; each property's law holds its mean and spread"
        )
    names, unit = tuple(map(str, properties)), random_field(covariance, domain, **options)
    assert isinstance(unit, GaussianField)
    if (
        not isinstance(correlation, Mapping)
        and len(names) == 2
        and as_array(correlation, "correlation").ndim == 0
    ):
        correlation = {names: correlation}  # pyright: ignore[reportAssignmentType]
    copula = gaussian_copula(correlation, names)
    probes = unit._nodes[:: 1 + len(unit._nodes) // 1024]
    variances = on_host(unit._whole._diagonal(probes))
    if not is_traced(variances) and not np.allclose(variances, 1, rtol=1e-4):
        raise InputError(
            f"covariance must have the variance 1, nugget included, but has "
            f"{variances[abs(variances - 1).argmax()]:g}; each property's law holds its own spread"
        )
    laws = []
    for name, law in properties.items():
        if isinstance(law, str):
            raise InputError(
                f"properties[{name!r}] must be a distribution, such as scipy.stats.lognorm(0.3, scale=10)"
            )
        try:
            laws.append(as_marginal(law, unit._whole, Level(to_device(0.0)), probes))  # pyright: ignore[reportArgumentType]
        except InputError as error:
            raise InputError(str(error).replace("marginal", f"properties[{name!r}]")) from error
    mixing = (
        to_device(np.eye(len(names)))
        if copula is None
        else jnp.linalg.cholesky(to_device(copula.correlation))
    )
    entries = {"properties": names, "route": unit.report.route, "error": unit.report.error}
    return CorrelatedFields(
        names, judged("Correlated fields", [], unit.report, **entries), unit, mixing, tuple(laws), None
    )  # pyright: ignore[reportCallIssue]
