"""Taking new runs in, and leaving old ones out."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_runs, check_paired
from jaxemu._model.report import amended
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, on_host, to_device
from jaxemu._types import Numbers
from jaxemu_kernels.staging import kernel

from ._data import check_agreement, known_noise, transformed
from ._dense import Dense
from ._sites import Groups
from ._solver import Solver

if TYPE_CHECKING:
    from ._model import GaussianProcess


class LeftOut(NamedTuple):
    """Leave-one-out predictions, one row a distinct site."""

    x: Data
    y: jax.Array
    mean: jax.Array
    variance: jax.Array


def _rows(model: "GaussianProcess") -> np.ndarray:
    """The real sites, or all if that is not known."""
    present = model._posteriors.present
    return np.arange(present.shape[1]) if is_traced(present) else np.flatnonzero(on_host(present)[0] > 0.5)


@kernel()
def _left_out(model: "GaussianProcess") -> jax.Array:
    def one(posterior: Solver, _: object, inflation: jax.Array) -> jax.Array:
        residual, variance = posterior.leave_one_out()
        variance = posterior.noise + inflation * jnp.maximum(variance - posterior.noise, 0)
        return jnp.stack(
            [posterior.values, posterior.values - residual, jnp.outer(variance, posterior.scale)]
        )

    parts, centre, unit = model._each(one), model._centre[None, :], model._unit[None, :]
    return model._shaped(jnp.stack([centre + unit * parts[0], centre + unit * parts[1], unit**2 * parts[2]]))


def _in_user_units(model: "GaussianProcess", points: Data, rows: Data) -> Data:
    """Restore points, each of which may be the site `rows`. The stored site is exact unless it was rounded."""
    xp = namespace(points, model)
    restored = model._columns.restore(points if xp is jnp else np.asarray(points, np.float64))
    stored, scale = xp.asarray(on_host(model._design))[rows], on_host(model._columns.scale)
    close = xp.abs(stored - restored) <= 4 * np.finfo(float_type()).eps * scale[None, :]
    return xp.where(close.all(axis=1, keepdims=True), stored, restored)


def leave_one_out(model: "GaussianProcess") -> LeftOut:
    rows = _rows(model)
    points = model._layout.points(model._columns, on_host(model._posteriors.prior.points)[0][rows])
    return LeftOut(_in_user_units(model, points, rows), *map(to_device, on_host(_left_out(model))[:, rows]))


@kernel()
def _noise_at(model: "GaussianProcess", points: jax.Array) -> jax.Array:
    return lax.map(lambda noise: noise.level * noise.shape(points), model._noises)


@kernel()
def _recondition(
    old: Solver, points: jax.Array, present: jax.Array, values: jax.Array, noise: jax.Array
) -> Solver:
    def one(part: tuple[Solver, jax.Array, jax.Array]) -> Solver:
        prior = part[0].prior._replace(points=points, present=present)
        return part[0].conditioned(prior, part[1], part[2])

    return lax.map(one, (old, values, noise))


def update(
    model: "GaussianProcess", x_new: Numbers, y_new: Numbers, noise: "Numbers | None"
) -> "GaussianProcess":
    columns = model._columns
    check_paired(x_new, y_new, "x_new", "y_new")
    runs = as_runs(columns.numbers(x_new, "x_new"), y_new, minimum=1)
    points = model._layout.features(runs.x, on_host(columns.standardise(runs.x)), on_host(model._active))
    values, seen = transformed(runs, model._transform, "y_new")
    centre, unit = on_host((model._centre, model._unit))
    if values.shape[1] != len(unit):
        raise InputError(f"y_new has {values.shape[1]} output(s) but the model has {len(unit)}")
    values = (values - centre[None, :]) / unit[None, :]

    old, rows = model._posteriors, _rows(model)
    present, sites, old_values, old_noise, scale = on_host(
        (old.present, old.prior.points, old.values, old.noise, old.scale)
    )
    xp = namespace(model, points, values, noise)
    if noise is None:
        new_noise = on_host(_noise_at(model, to_device(points)))
    elif len(scale) == 1 and scale.shape[1] > 1 and model._dof is not None:
        raise InputError("noise cannot be given for outputs that share a fitted noise; leave it out")
    else:
        new_noise = known_noise(noise, runs)[None, :] / (scale[:, :1] * unit[: len(scale), None] ** 2)

    # Old sites and new runs merge by their precisions. Each factorisation has its own.
    points = xp.concatenate([sites[0][rows], points])
    groups = Groups.of(points, dense=isinstance(old, Dense))
    weight = xp.concatenate([present[0][rows].round(), seen])[:, None]
    noises = xp.concatenate([old_noise[:, rows], new_noise], axis=1).T
    values = xp.concatenate([old_values[:, rows].transpose(1, 0, 2).reshape(len(rows), -1), values])
    if not is_traced(noises) and not noises.any():
        check_agreement(groups, values, runs.rows)
    precision = weight / (noises + float(np.finfo(float_type()).eps) ** 2)
    means = groups.average(values, precision).reshape(groups.size, len(scale), -1).transpose(1, 0, 2)
    total = groups.total(precision)
    merged = groups.total(
        precision**2 / xp.where(groups.spread(total) > 0, groups.spread(total), 1) ** 2 * noises
    )
    parts = (groups.average(points, weight), groups.total(weight)[:, 0] > 0, means, merged.T)
    posteriors = _recondition(old, *map(to_device, parts))

    design = xp.concatenate([on_host(model._design)[rows], runs.x])
    count = seen.sum().astype(int)
    report = amended(
        model.report,
        runs=model.report.runs + count,
        sites=parts[1].sum(),
        runs_since_fit=getattr(model.report, "runs_since_fit", 0) + count,
        missing=model.report.missing + runs.missing + len(runs.rows) - count,
    )
    changed = (posteriors, to_device(groups.first(design, weight[:, 0])), report)
    return eqx.tree_at(lambda m: (m._posteriors, m._design, m.report), model, changed)
