"""The runs that a model was fitted to and the call that fitted it, kept so that it can be cross-validated.

The record stands beside the model and is no part of its pytree. So it keeps its float64 digits, gets no gradient
and causes no compilation, and a model that `jit` or `jax.tree.map` has rebuilt, which may no longer be what the
fit gave, has none. `save` writes it and `load` restores it.

A fit takes part through `@refittable()`, and an `update` through `extend`. A fit that has cross-validated itself
hands in the result with `keep_held_out`, which spares `validate` the refits.
"""

import copy
import dataclasses
import functools
import importlib
import inspect
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array
from jaxemu._inputs.columns import Columns, by_name
from jaxemu._inputs.joint import Inputs
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, to_device
from jaxemu._types import Numbers, PyTree
from jaxemu_kernels.staging import precise

from .predictions import Predictions, predictions
from .predictive import Predictive

if TYPE_CHECKING:
    from .emulator import Emulator

P = ParamSpec("P")
M = TypeVar("M", bound="Emulator")

MAX_KEPT_VALUES = 2**24

_FITS: dict[str, Callable[..., "Emulator"]] = {}
_RECORDS: dict[int, "Training"] = {}
_HELD_OUT: dict[int, Predictions] = {}


@saved("training")
class Training(eqx.Module):
    """The call `jaxemu.<fit>(x, y, **options, **per_run)`."""

    fit: str
    x: np.ndarray
    """`(n, d)` in the model's order of columns, with categories as positions. Trajectories may have `(R, n, d)`."""
    y: np.ndarray
    """One run or one trajectory a row, with NaN where it is missing."""
    options: dict[str, PyTree]
    per_run: dict[str, np.ndarray]
    """The arguments that have an entry for each run."""
    trajectories: bool = False

    def refit(self, rows: np.ndarray, model: "Emulator") -> "Emulator":
        """The fit that gave `model`, which makes all its choices anew, to these rows alone."""
        getattr(importlib.import_module("jaxemu"), self.fit, None)  # Fits are imported at first use.
        columns, y = model._columns, self.y[rows]
        x = self.x if self.trajectories and self.x.ndim == 2 else self.x[rows]
        if columns.names or columns.levels:
            x = columns.frame(x) if x.ndim == 2 else [columns.frame(design) for design in x]
        if model._output_names:
            import pandas as pd

            names = list(model._output_names)
            y = pd.DataFrame(y, columns=names) if y.ndim == 2 else pd.Series(y, name=names[0])
        return _FITS[self.fit](x, y, **self.options, **{name: a[rows] for name, a in self.per_run.items()})

    def joined(self, model: "Emulator", x: Numbers, y: Numbers) -> "Training":
        """With more runs, which `model` has already checked."""
        values = as_array(by_name(y, model._output_names, "y"), "y", missing=True).reshape(
            -1, *self.y.shape[1:]
        )
        return dataclasses.replace(self, x=np.r_[self.x, model._columns.numbers(x)], y=np.r_[self.y, values])

    def _portable(self) -> "Training":
        inputs = self.options.get("inputs")
        return (
            self
            if inputs is None
            else dataclasses.replace(self, options=self.options | {"inputs": Inputs(inputs)})
        )


def training_of(model: object) -> Training | None:
    """The record of the call that gave `model`, if there is one."""
    return _RECORDS.get(id(model))


def held_out_of(model: object) -> Predictions | None:
    """What `keep_held_out` was given for `model`, with a run on the first axis."""
    return _HELD_OUT.get(id(model))


def keep(model: M, training: Training | None, held_out: Predictions | None = None) -> M:
    """`model`, which from now on has these records."""
    for records, record in ((_RECORDS, training), (_HELD_OUT, held_out)):
        if record is not None:
            records[id(model)] = record  # pyright: ignore[reportArgumentType]
            weakref.finalize(model, records.pop, id(model), None)
    return model


def carry(old: object, new: M) -> M:
    """`new`, which makes the same predictions as `old`, with the records of `old`."""
    return keep(new, training_of(old), held_out_of(old))


def keep_held_out(model: M, law: Predictive, y: Data) -> M:
    """`model`, whose fit predicted its runs `y` by `law` when it left out their sites.

    `y` is `(n,)` or `(n, k)`, in the caller's order and units and without the rows that had NaN, and `law` has that
    batch shape. Nothing that was tuned on a run, such as where to stop training, may have gone into its law.
    """
    if is_traced(model, law, y):
        return model
    found = jax.device_get(predictions(law, to_device(y[None])))
    return keep(model, None, jax.tree.map(lambda a: a[0], found))


def extend(old: "Emulator", new: M, x: Numbers, y: Numbers, **per_run: "Numbers | None") -> M:
    """`new`, which is `old` updated with these runs, with a record of all the runs."""
    record = training_of(old)
    if record is None or is_traced(new, x, y, per_run):
        return new
    before, record = len(record.y), record.joined(old, x, y)
    own, options = dict(record.per_run), dict(record.options)
    for name, given in per_run.items():
        if given is None and name not in own:
            continue
        earlier = own[name] if name in own else options.pop(name, False)
        if isinstance(earlier, bool | np.bool_):  # No one call of the fit describes such runs.
            return new
        later = np.nanmean(earlier) if given is None else np.ravel(np.asarray(given, float))
        own[name] = np.r_[np.broadcast_to(earlier, before), np.broadcast_to(later, len(record.y) - before)]
    return keep(new, dataclasses.replace(record, options=options, per_run=own))


def refitted(model: "Emulator", x_new: Numbers, y_new: Numbers) -> "Emulator":
    """The call that gave `model`, made again with these runs added."""
    record, columns = training_of(model), model._columns
    if record is None or is_traced(x_new, y_new):
        raise InputError(
            "update fits again, so it needs known new runs and a model that still has its old ones, which one "
            "that is very large or went through jit, vmap or grad has not; call fit on all the runs"
        )
    points, y_new = np.asarray(columns.numbers(x_new, "x_new")), by_name(y_new, model._output_names, "y_new")
    shape, wanted = as_array(y_new, "y_new", missing=True).shape, (len(points), *model._output_shape)
    if np.prod(shape) != np.prod(wanted) or (min(len(shape), len(wanted)) > 1 and shape != wanted):
        raise InputError(
            f"y_new must have shape {wanted}, the output(s) of each row of x_new, but has {shape}"
        )
    record = record.joined(model, x_new, y_new)
    return keep(record.refit(np.arange(len(record.y)), model), record)


def refittable(
    *per_run: str, trajectories: Callable[[PyTree, PyTree, Columns], tuple[Data, Data]] | None = None
) -> Callable[[Callable[P, M]], Callable[P, M]]:
    """Let the models of a public fit, whose first arguments are `x` and `y`, keep a record of the call.

    Args:
        per_run: The arguments that may have an entry for each run.
        trajectories: For a fit to trajectories, a function that reads its `x` and `y` for the model's columns.
    """

    def decorate(fit: Callable[P, M]) -> Callable[P, M]:
        signature = inspect.signature(fit)

        @functools.wraps(fit)
        def call(*args: P.args, **kwargs: P.kwargs) -> M:
            # Under a trace, the small products between kernels run on the device too.
            run = precise(fit) if is_traced(args, kwargs, results=True) else fit
            model, bound = run(*args, **kwargs), signature.bind(*args, **kwargs)
            if is_traced(model, results=True) or training_of(model):
                return model
            options = dict(zip(signature.parameters, bound.args, strict=False)) | bound.kwargs
            x, y = options.pop("x"), options.pop("y")
            if trajectories:
                x, y = trajectories(x, y, model._columns)
            else:
                x, y = model._columns.numbers(x), as_array(y, "y", missing=True)
            if x.size + y.size > MAX_KEPT_VALUES:
                return model
            own = {
                name: np.array(options.pop(name), float).ravel()
                for name in per_run
                if np.ndim(options.get(name, 0))
            }
            options = {
                k: copy.copy(v) if isinstance(v, list | dict | np.ndarray) else v for k, v in options.items()
            }
            return keep(
                model,
                Training(fit.__name__, np.array(x), np.array(y), options, own, trajectories is not None),
            )

        _FITS[fit.__name__] = fit  # pyright: ignore[reportArgumentType]
        return call

    return decorate
