"""The fit of one output by a method that the caller names. These fits work under `jit`, `vmap` and `grad`."""

import importlib
import inspect
import warnings
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp

from jaxemu._errors import AccuracyWarning, InputError
from jaxemu._inputs.checks import as_count
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.standardise import standardise
from jaxemu._methods.design.design import Design
from jaxemu._model.emulator import Emulator
from jaxemu._model.predictive import Predictive
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, on_host, to_device
from jaxemu._types import Bounds
from jaxemu_kernels.staging import kernel

from ._kriging import covariance_entries
from ._networks import FOLDS, Lessons, Sizes, folds_and_order, train
from ._output import Ensemble, Fitted, Output, network_inputs
from ._support import Cells, find_support

ESTIMATORS = {
    "gp": ("gp", "fit_gp", "Gaussian process"),
    "hetgp": ("gp", "fit_hetgp", "heteroscedastic Gaussian process"),
    "pce": ("pce", "fit_pce", "polynomial chaos"),
    "glam": ("glam", "fit_glam", "generalised lambda model"),
    "spce": ("spce", "fit_spce", "stochastic polynomial chaos"),
}
"""Each method's folder, its fit, and its name in a report."""
_LIMITS = Sizes(components=64, width=1024, steps=1_000_000)


def _estimator(method: str) -> Callable[..., Emulator]:
    folder, name, _ = ESTIMATORS[method]
    return getattr(importlib.import_module(f"jaxemu._methods.{folder}"), name)


def check_options(method: str, options: Mapping[str, object]) -> None:
    """Refuse a keyword argument that the method does not take."""
    if not options:
        return
    known = list(Sizes._fields) if method == "mixture" else []
    if method in ESTIMATORS:
        own = inspect.signature(_estimator(method)).parameters
        known = [name for name in own if name not in ("x", "y", "inputs", "method")]
    if unknown := [name for name in options if name not in known]:
        remedy = f"it takes {', '.join(known)}" if known else "name the method that it belongs to"
        raise InputError(f"{unknown[0]} is no argument of fit with method={method!r}; {remedy}")


def _entry(ours: Columns, theirs: Columns) -> Columns:
    """The map between two standardisations of the same inputs."""
    a, b = on_host((ours, theirs))
    shift = (b.coarse_origin - a.coarse_origin) + (b.fine_origin - a.fine_origin)
    return Columns(to_device(shift / a.scale), to_device(0 * shift), to_device(b.scale / a.scale), None)


def fit_named(design: Design, y: Data, bounds: Bounds, method: str, options: Mapping[str, object]) -> Fitted:
    """Another folder's model, held to the output's support."""
    columns, features, x = design.columns, None, design.x
    if ESTIMATORS[method][0] != "gp":
        options = {"inputs": columns.inputs, **options}
    elif any(design.levels):
        features = design.features()
        x = features(design.points)
    if method == "gp":
        options = {"noise": True, **options}
    if features is None and not is_traced(x) and (columns.names or columns.levels):
        x = columns.frame(x)  # pyright: ignore[reportArgumentType]
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # The report repeats each.
        model = _estimator(method)(x, y, **options)
    entry = _entry(columns, model._columns) if features is None else model._columns
    entries = {}
    if features is not None and "covariance" not in options and not is_traced(model, results=True):
        entries = covariance_entries(model, features, design)  # pyright: ignore[reportArgumentType]
    support, features = jax.tree.map(to_device, (find_support(y, design.site, bounds), features))
    return Fitted(Output(support, features, model, entry), (ESTIMATORS[method][2],), model.report, entries)


@kernel()
def _held_out(output: Output, points: jax.Array, folds: jax.Array) -> Predictive:
    return output.combined(points, None, None, folds.astype(jnp.int32))


def fit_mixture(design: Design, y: Data, bounds: Bounds, options: Mapping[str, object]) -> Fitted:
    """One ensemble of mixture density networks."""
    sizes = Sizes(**{name: as_count(value, name) for name, value in options.items()})
    for name, size, limit in zip(Sizes._fields, sizes, _LIMITS, strict=True):
        if size > limit:
            raise InputError(f"{name} is {size:,}, over the limit of {limit:,}; lower it")
    if len(y) < 2 * FOLDS:
        raise InputError(f"method='mixture' needs at least {2 * FOLDS} runs, not {len(y)}; use method='auto'")
    support, features = find_support(y, design.site, bounds), design.features()
    inputs, (_, centre, sd) = features(design.points), standardise(y)
    unit = namespace(sd).where(sd > 0, sd, float(jnp.finfo(float_type()).eps) * abs(centre) + 1e-15)
    cells = Cells.of(y, support).standardised(centre, unit)
    folds, order = folds_and_order(inputs, y, design.site)
    lessons = Lessons(network_inputs(inputs, 0 * inputs[:, 0]), 0 * inputs[:, 0], cells, folds)
    networks, logs, _, steps = train(lessons, order, sizes, not jax.tree.leaves(support), float_type())
    ensemble = Ensemble(networks, None, centre, unit)  # pyright: ignore[reportArgumentType]
    output = jax.tree.map(to_device, Output(support, features, None, None, ensembles=(ensemble,)))
    held_out = _held_out(output, to_device(design.points), to_device(folds))
    entries = {"components": sizes.components, "width": sizes.width, "steps": steps}
    return Fitted(output, ("networks",), None, entries, held_out, None, -logs.mean()[None])
