"""`kl`: check the input, choose a route, truncate and report."""

import dataclasses
from typing import Any

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_count, as_fraction
from jaxemu._methods.expansion.functions import (
    Level,
    Local,
    as_mean,
    check_covariance,
    check_mean,
    holds_code,
    indefinite,
    not_positive_definite,
)
from jaxemu._methods.expansion.marginals import ScoreCovariance, as_marginal
from jaxemu._methods.expansion.translated import TranslatedField, correlation_error
from jaxemu._methods.expansion.truncation import (
    Expansion,
    Request,
    count_modes,
    padded,
    safe_ratio,
    worst_loss,
)
from jaxemu._model.field import RandomField
from jaxemu._model.latent_law import StandardNormal
from jaxemu._model.report import Check, judged
from jaxemu._staging.tracing import is_traced, namespace, need_sizes, on_host, to_device
from jaxemu.covariance._base import Covariance, as_covariance
from jaxemu.domains._patches import region_of

from . import _products, _quadrature
from ._field import KLField

_TITLE = "Karhunen-Loeve field"


def kl(
    covariance: Any,
    domain: Any,
    mean: Any = 0.0,
    modes: int | None = None,
    explained: int | float = 0.999,
    *,
    marginal: Any = None,
    tol: float = 1e-3,
) -> RandomField:
    """The Karhunen-Loeve expansion of a covariance on a domain.

    Args:
        covariance: One of `jaxemu.covariance`, or any JAX function `k(a, b)` of two `(d,)` points.
        domain: A `Box`, `Grid`, `Points`, `Mesh` or `Nurbs`, or a list of `Nurbs`. Where there are nodes the field
            may be called without `x`, for its values at the nodes. On a `Nurbs`, `x` holds parameters, and
            with several patches a last column holds the patch's number.
        mean: A number, a JAX function of one `(d,)` point, or an array of values at the nodes.
        modes: How many modes to keep. With it, the call works under `jit`, `vmap` and `grad`.
        explained: Without `modes`, the share of the variance to keep.
        marginal: `"lognormal"` for a positive field with this mean and covariance, or a TFP or frozen
            `scipy.stats` distribution for a field with that law and the covariance's correlation.
        tol: The error allowed in an eigenvalue, over the first. Smooth covariances get far less.

    The report gives the `route` taken, the share of the variance that truncation lost overall
    (`lost_variance`) and at the `worst_point` (`worst_lost_variance`), and the eigenvalues' `error`.

    >>> import jax, jaxemu as je
    >>> box = je.domains.Box([0, 0], [20, 20])
    >>> field = je.kl(je.covariance.Exponential(1 / 0.03, 0.09, separable=True), box, mean=50.0, modes=10)
    >>> field.report.route, round(field.report.explained, 2)
    ('analytic', 0.94)
    >>> field.sample(jax.random.key(0), box.grid(21), num=3).shape
    (3, 441)
    """
    region = region_of(domain)
    target = Local(as_covariance(covariance, region.dimension), to_device(region.origin))
    level, (probes, named) = as_mean(mean, region), region.probes()
    law = None if marginal is None else as_marginal(marginal, target, level, probes)
    expanded: Covariance = target if law is None else ScoreCovariance(target, law)
    traced = is_traced(expanded, region.domain, results=True)
    if traced:
        need_sizes("kl", modes=modes)
    count = None if modes is None else as_count(modes, "modes")
    request = Request(count, as_fraction(explained, "explained"), as_fraction(tol, "tol"), traced)
    check_mean(level, probes, named, positive=isinstance(marginal, str))
    if holds_code(target) and not traced:
        check_covariance(target, np.asarray(probes), np.asarray(named))

    factors = _products.factors_of(expanded, region) if region.is_box else None
    found = (
        _products.expand(factors, region, request)
        if factors
        else _quadrature.expand(expanded, region, request)
    )
    # Scores may have a covariance that is a little indefinite. Its negative part is dropped and measured below.
    valid = True if law is not None or found.lowest is None else ~indefinite(found.lowest, found.values[0])
    if not traced and not np.isfinite(found.values.sum() + found.total):
        raise InputError("covariance is NaN or infinite somewhere on the domain; it must be finite")
    if not traced and not valid:
        raise not_positive_definite(found.lowest, found.values[0])

    count, checks, entries = _truncate(found, request)
    checks.append(Check(valid, "the covariance is not positive definite; check its formula"))
    entries |= _worst_point(expanded, found, count, probes, named)
    field = KLField(
        eigenvalues=to_device(found.values[:count]),
        law=StandardNormal(count),
        domain=region.domain,
        report=judged(_TITLE, checks, **entries),
        _columns=region.columns,
        _nodes=None if region.nodes is None else to_device(region.nodes),
        _level=level if law is None else Level(to_device(0.0)),
        _basis=found.basis.first(count),
        _whole=expanded,
    )
    if law is None:
        return field
    some = probes[np.resize(np.random.default_rng(0).permutation(len(probes)), 256)]
    mapped = TranslatedField(field, law, field.report)  # pyright: ignore[reportCallIssue]
    gap = on_host(correlation_error(mapped, target, to_device(some)))
    attained = gap <= 0.02 + 2 * safe_ratio(
        entries["worst_lost_variance"], 1 - entries["worst_lost_variance"]
    )
    cause = "no map of a Gaussian field has both this marginal and this covariance"
    remedy = "use a less skewed marginal, or a covariance with less negative correlation"
    check = Check(
        attained, f"{cause}; {remedy}", lambda: f"{cause}: correlations are off by up to {gap:.2g}; {remedy}"
    )
    report = judged(f"{_TITLE}, mapped", [check], field.report, **entries, correlation_error=gap)
    return dataclasses.replace(mapped, report=report)


def _truncate(found: Expansion, request: Request) -> tuple[int, list[Check], dict[str, Any]]:
    """How many modes to keep, and the report's entries about that."""
    xp = namespace(found.values)
    if request.traced:
        count, enough = min(request.modes or 0, found.usable), True
    else:
        count, enough = count_modes(np.asarray(found.values), found.total, request.modes, request.explained)
        complete = found.usable == found.nodes
        count, enough = min(count, found.usable), complete or (enough and count <= found.usable)
    lost = xp.clip(safe_ratio(found.total - found.values[:count].sum(), found.total), 0, 1)
    rough = "the covariance is too rough, or its lengthscale too short,"
    few = f"{rough} for more; use random_field, which keeps all the variance, or give a smaller explained= or modes="
    coarse = f"{rough} for this domain; use a fine Mesh, or random_field"
    checks = [
        Check(
            enough,
            f"kl stopped at too few modes: {few}",
            lambda: f"kl stopped at {count} modes, which explain {1 - lost:.4g} of the variance: {few}",
        ),
        Check(
            (found.error <= request.tol) | (not enough),
            f"the eigenvalues may be off by more than tol: {coarse}",
            lambda: (
                f"the eigenvalues may be off by {found.error:.2g} of the first, over tol={request.tol:g}: {coarse}"
            ),
        ),
    ]
    return (
        count,
        checks,
        {
            "route": found.route,
            "nodes": found.nodes,
            "modes": (found.values[:count] > 0).sum() if request.traced else count,
            "requested_modes": request.modes,
            "explained": 1 - lost,
            "lost_variance": lost,
            "error": found.error,
        },
    )


def _worst_point(
    covariance: Covariance, found: Expansion, count: int, probes: Any, named: Any
) -> dict[str, Any]:
    kept = to_device(np.arange(len(found.values)) < count)
    share, row = on_host(worst_loss(covariance, found.basis, kept, padded(probes, np.ones(len(probes)))[0]))
    return {"worst_lost_variance": share, "worst_point": (to_device(named) if is_traced(row) else named)[row]}
