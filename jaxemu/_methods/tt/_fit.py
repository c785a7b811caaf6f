"""`tt_kl`: check the input, cross the cumulant functions, truncate and report."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_choice, as_count, as_fraction, as_key
from jaxemu._methods.expansion import functions as given
from jaxemu._methods.expansion.truncation import count_modes, safe_ratio
from jaxemu._model.latent_law import StandardNormal
from jaxemu._model.report import Check, judged
from jaxemu._staging.function import Function
from jaxemu._staging.tracing import float_type, is_traced, namespace, need_sizes, to_device
from jaxemu.covariance._base import as_covariance
from jaxemu.domains import Box, Nurbs
from jaxemu.domains._patches import region_of
from jaxemu.domains._region import Region
from jaxemu_kernels.tt import cumulants

from . import _cross, _modes, _symmetric
from ._field import TrainField
from ._function import Pullback
from ._law import fit_law
from ._symmetric import Crossed

MAX_CUMULANT_MODES = 256
# The paper's tol_3, at which the report counts the factors.
_SHARE = 0.9999


def tt_kl(
    covariance: Any,
    domain: Box | Nurbs | Sequence[Nurbs],
    *,
    key: Any,
    mean: Any = 0.0,
    modes: int | None = None,
    explained: float = 0.999,
    tol: float = 1e-6,
    rank: int | None = None,
    measure: str = "physical",
    third_cumulant: Callable[..., Any] | None = None,
    reduce: float | None = None,
) -> TrainField:
    """The Karhunen-Loeve expansion of a smooth covariance on NURBS patches or a `Box`, with no mesh.

    Args:
        covariance: One of `jaxemu.covariance`, or any JAX function `k(a, b)` of two physical points.
        domain: On a `Nurbs` the field's `x` holds parameters in [0, 1]^m; on a `Box`, its coordinates. On a
            list of patches, a last column of `x` holds the patch's number.
        key: For the columns of the cross and for its random tests.
        mean: A number, or a JAX function of one physical point.
        modes: How many modes to keep. With `rank` too, the call works under `jit`, `vmap` and `grad`.
        explained: Without `modes`, the share of the variance to keep. 1 keeps every mode of the train.
        tol: The relative RMS error allowed in each train.
        rank: A cap on the trains' ranks.
        measure: Modes are orthonormal in the `"physical"` length, area or volume, or in the `"parametric"`
            cube, as published.
        third_cumulant: A symmetric JAX function `c3(a, b, c)` of three physical points. Draws are then skewed.
        reduce: Keep only the factors that hold this share of the norms of both cumulants; 0.9999 is published.

    The report gives the trains' errors (`error`, `cumulant_error`), those of the field after truncation
    (`rebuilt_error`, `rebuilt_cumulant_error`), the `factors` that reduction keeps or would keep, and how
    far the draws' third cumulant is from the field's (`sampler_error`).

    >>> import jax, jaxemu as je
    >>> corners = [[[-0.5, -0.5, 0], [0.5, -0.5, 1]], [[-0.5, 0.5, 1], [0.5, 0.5, 0]]]
    >>> saddle = je.domains.Nurbs([[0, 0, 1, 1], [0, 0, 1, 1]], corners)
    >>> field = je.tt_kl(je.covariance.Gaussian(1.0), saddle, key=jax.random.key(0))
    >>> [round(value, 3) for value in field.eigenvalues[:3].tolist()]
    [0.895, 0.142, 0.142]
    >>> field.sample(jax.random.key(1), [[0.5, 0.5], [1.0, 0.0]], num=10).shape
    (10, 2)
    """
    region, key, tol, rank = region_of(domain), as_key(key), _cross.as_tolerance(tol), _cross.as_rank(rank)
    physical = as_choice(measure, "measure", ("physical", "parametric")) == "physical"
    modes, explained = (
        None if modes is None else as_count(modes, "modes"),
        as_fraction(explained, "explained"),
    )
    share = _SHARE if reduce is None else as_fraction(reduce, "reduce")
    if reduce is not None and third_cumulant is None:
        raise InputError("reduce needs a third_cumulant; without one, give modes= or explained=")
    level, functions = given.as_mean(mean, region), _pullbacks(covariance, third_cumulant, region)
    traced = is_traced(functions, key, results=True)
    if traced:
        need_sizes("tt_kl", modes=modes, rank=rank)
        if reduce is not None:
            raise InputError("reduce chooses a size from the data, so leave it out under jit, vmap or grad")
    else:
        _check_values(functions, level, region)

    trains = [_crossed(functions[0], key, tol, rank, modes, traced)]
    found = _modes.decompose(
        functions[0], trains[0].skeleton, trains[0].error, physical, smooth=None not in (modes, rank)
    )
    if traced:
        count = min(modes or 0, len(found.values))
    else:
        found = _checked(jax.device_get(found), functions[0])
        count = count_modes(found.values, np.inf if explained == 1 else found.total, modes, explained)[0]
    values, last, early = found.values[:count], found.last[..., :count], trains[0].skeleton.cores[:-1]
    kept = safe_ratio(values.sum(), found.total) + (found.total == 0).astype(values.dtype)

    law, tensor, extras = StandardNormal(count), None, {}
    if third_cumulant is not None:
        check_limit(count, MAX_CUMULANT_MODES, "the number of modes with a third cumulant", "give modes=")
        trains.append(_crossed(functions[1], key, tol, rank, modes, traced))
        dual = (*early, to_device(found.dual[..., :count]))
        tensor = _modes.latent_cumulant(functions[1], trains[1].skeleton, dual, to_device(values), physical)
        if not traced and not np.isfinite(jax.device_get(tensor)).all():
            raise InputError("third_cumulant is NaN or infinite somewhere on the domain; it must be finite")
        basis, factors = cumulants.leading_factors(to_device(values), tensor, to_device(share))
        if reduce is not None:
            values, mixing, tensor = _modes.reduced(
                values, np.asarray(tensor), np.asarray(basis)[:, : int(factors)]
            )
            last, tensor = last @ mixing, to_device(tensor)
        law, distance = fit_law(to_device(values), tensor)
        extras = {**_entries(trains[1], "cumulant_"), "factors": factors, "sampler_error": distance}

    cores = (*early, to_device(last))
    rebuilt = _modes.rebuilt_errors(functions, cores, to_device(values), tensor)
    # The train is close in L2 long before it holds all the variance of a rough covariance.
    slack = 1e-3 if region.rank > 3 else min(10 * tol, 1e-3)
    enough = modes is not None or kept >= min(explained - 1e-6, 1 - slack)
    checks = [_accuracy(function.name, train, tol) for function, train in zip(functions, trains, strict=True)]
    xp, remedy = (
        namespace(values),
        "the covariance is too rough, or has a nugget; lower tol or explained, or use kl",
    )
    checks.append(
        Check(
            xp.asarray(enough) | ~xp.stack([xp.asarray(check.passed) for check in checks]).all(),
            f"the train's modes explain too little of the variance: {remedy}",
            lambda: f"the train's modes explain only {kept:.4g} of the variance: {remedy}",
        )
    )
    report = judged(
        "Tensor-train Karhunen-Loeve field",
        checks,
        measure=measure,
        tol=tol,
        **_entries(trains[0], ""),
        modes=(values > 0).sum(),
        requested_modes=modes,
        explained=xp.minimum(kept if reduce is None else safe_ratio(values.sum(), found.total), 1),
        rebuilt_error=rebuilt[0],
        **extras,
        rebuilt_cumulant_error=rebuilt[1] if extras else None,
    )
    return TrainField(
        eigenvalues=to_device(values),
        law=law,
        domain=region.domain,
        report=report,
        _columns=region.unit_columns,
        _cores=cores,
        _breaks=functions[0].breaks,
        _level=level,
        _cumulant=tensor,
        _whole=given.Local(functions[0].function.covariance, to_device(region.origin)),
    )


def _pullbacks(covariance: Any, third_cumulant: Any, region: Region) -> tuple[Pullback, ...]:
    """The cumulant functions on the unit cube."""
    size, chart = region.dimension, _cross.chart_of(region)
    covariance = as_covariance(covariance, size)
    own = region.chart(offsets=covariance._is_stationary)  # A box far from zero keeps its digits.
    functions = [Pullback(given.Local(covariance, to_device(np.zeros(size))), own, 2, "covariance")]
    if third_cumulant is not None:
        function = Function(third_cumulant, "third_cumulant", points=3, dimension=size)
        functions.append(Pullback(function, chart, 3, "third_cumulant"))
    return tuple(functions)


def _check_values(functions: tuple[Pullback, ...], level: Any, region: Region) -> None:
    code = not functions[0].function.covariance._is_stationary
    for function in functions[0 if code else 1 :]:
        _symmetric.check_symmetry(function, np.random.default_rng(0))
    if not isinstance(level, given.Level):
        given.check_mean(level, *region.probes(), positive=False)


def _crossed(
    function: Pullback, key: jax.Array, tol: float, rank: int | None, modes: int | None, traced: bool
) -> Crossed:
    if rank is None or modes is None:
        return _symmetric.adaptive(function, _cross.generator(key), tol, rank)
    return _symmetric.given(function, key, tol, rank, traced=traced)


def _checked(found: _modes.Spectrum, covariance: Pullback) -> _modes.Spectrum:
    if not found.measure > 0 or not np.isfinite(found.measure):
        raise InputError(
            f"domain has a measure of {found.measure:g} in {float_type()}; check that its control points are "
            "spread in every direction, or change its units"
        )
    if not np.isfinite(found.lowest + found.total + found.last.sum()):
        raise InputError(f"{covariance.name} is NaN or infinite somewhere on the domain; it must be finite")
    if given.indefinite(found.lowest, found.values[0]):
        raise given.not_positive_definite(found.lowest, found.values[0])
    return found


def _entries(train: Crossed, prefix: str) -> dict[str, Any]:
    return {
        f"{prefix}ranks": train.skeleton.ranks,
        f"{prefix}nodes": train.nodes,
        f"{prefix}error": train.error,
    }


def _accuracy(name: str, train: Crossed, tol: float) -> Check:
    remedy = "raise tol, or use kl for a rough covariance"
    return Check(
        train.error <= tol,
        f"the train of {name} has a relative error above tol; {remedy}",
        lambda: (
            f"the train of {name} has a relative error of {float(train.error):.2g}, above tol={tol:.2g}: "
            f"{train.cause}; {remedy}"
        ),
    )
