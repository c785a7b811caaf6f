"""The function of the inputs whose variance is shared out: a JAX function, or a statistic of a model's law."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_levels
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.joint import Inputs, InputsLike, as_inputs, spanning_inputs
from jaxemu._model.emulator import Emulator
from jaxemu._model.view import View
from jaxemu._staging.function import Function
from jaxemu._staging.tracing import Data, is_traced, to_device
from jaxemu._types import Shape
from jaxemu_kernels.staging import map_blocks

from ._cautions import beyond_the_runs, understatement, unlike_the_runs

Model: TypeAlias = Emulator | Callable[[jax.Array], jax.typing.ArrayLike]
Target: TypeAlias = str | tuple[str, float] | Callable[[jax.Array], jax.typing.ArrayLike]


class Response(eqx.Module):
    """Its methods take `(n, d)` points in the units of `columns`, and give `(n, k)` flattened outputs."""

    source: View | Function
    statistic: str = eqx.field(static=True)
    argument: Data | None
    """The level of a quantile, or a threshold."""
    summary: Function | None
    """The caller's function of the flattened mean outputs."""
    shape: Shape = eqx.field(static=True)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> Columns | None:
        return self.source.columns if isinstance(self.source, View) else None

    @property
    def weights(self) -> jax.Array | float:
        """How much each output counts in the shares of all outputs together."""
        own = self.source.output_weights if isinstance(self.source, View) and self.summary is None else None
        return 1.0 if own is None else own.reshape(-1)

    def plausible(self, key: jax.Array | None) -> "Response":
        """The same for one simulator that the data allow; for the best estimate without a key."""
        source = self.source
        return dataclasses.replace(self, source=source.drawn(key)) if isinstance(source, View) else self

    def prepared(self) -> "Response":
        """The same, quicker to ask many times. Call this inside a kernel."""
        source = self.source
        return dataclasses.replace(self, source=source.prepared()) if isinstance(source, View) else self

    def values(self, points: jax.Array) -> jax.Array:
        if isinstance(self.source, Function):
            values = self.source.rows(points)
            values = self._exceeds(values) if self.statistic == "exceedance" else values
        elif self.argument is None:
            values = self._of_laws(self.source, points, self.statistic)
        else:
            values = self._of_laws(self.source, points, self.statistic, jnp.asarray(self.argument))
        values = values.reshape(len(points), -1)
        return values if self.summary is None else self.summary.rows(values).reshape(len(points), -1)

    def noise(self, points: jax.Array) -> jax.Array:
        """The variance of a run about `values`. For an exceedance, a run is whether it exceeds."""
        if isinstance(self.source, View) and self.summary is None:
            if self.statistic == "mean":
                return self._of_laws(self.source, points, "variance").reshape(len(points), -1)
            if self.statistic == "exceedance":
                chance = self.values(points)
                return chance * (1 - chance)
        return jnp.zeros((len(points), self.size), points.dtype)

    def _exceeds(self, values: jax.Array) -> jax.Array:
        return jnp.where(
            jnp.isnan(values), values, (values > jnp.asarray(self.argument)).astype(values.dtype)
        )

    @staticmethod
    def _of_laws(view: View, points: jax.Array, method: str, *arguments: jax.Array) -> jax.Array:
        def block(rows: jax.Array) -> jax.Array:
            if arguments:
                values = getattr(view.laws(rows), method)(*arguments)
            else:
                values = view.moments(rows)[("mean", "variance").index(method)]
            return jnp.broadcast_to(values, (len(rows), *view.output_shape))

        return map_blocks(block, points, size=view.block_size)


class Problem(NamedTuple):
    """A caller's model, inputs and target, checked."""

    response: Response
    inputs: Inputs
    uncertain: bool
    """Whether the model has uncertainty of its own."""
    inflation: np.ndarray
    """`(k,)`: by how much to multiply that uncertainty."""
    title: str
    """What varies, in words."""
    outputs: tuple[str, ...]
    """The outputs' names, where they lie on one axis."""
    notes: tuple[str, ...]


def read_problem(model: Model, inputs: "InputsLike | None", target: Target) -> Problem:
    statistic, argument, title = _read_target(target)
    notes, uncertain, outputs = [], False, None
    if isinstance(model, Emulator):
        source = View(model)
        if inputs is None and source.inputs is None:
            laws = spanning_inputs(source.columns)
            notes.append(
                "No laws were given, so the inputs are taken as independent and uniform over the data's range."
            )
            notes += unlike_the_runs(source)
        else:
            laws = source.read_inputs(inputs)
            notes += beyond_the_runs(source, laws)
        if not is_traced(model.report) and not model.report.converged:
            notes.append(f"The fit did not converge: {model.report.reason}.")
        shape, uncertain, outputs = source.output_shape, source.uncertain, source.output_names
    elif not callable(model):
        raise InputError(f"model must be a fitted emulator or a JAX function, not {type(model).__name__}")
    elif inputs is None:
        raise InputError("inputs is needed with a function; pass a jaxemu.Inputs or a list of laws")
    elif statistic in ("variance", "quantile"):
        raise InputError(
            f"target {statistic!r} needs an emulator, since a function has no randomness of its own"
        )
    else:
        laws = as_inputs(inputs)
        source = Function(model, "model", points=1, dimension=laws.dimension, scalar=False)
        shape = source.shape
    summary = None
    if callable(target):
        summary = Function(
            _OfFlat(target, shape), "target", points=1, dimension=math.prod(shape), scalar=False
        )
        shape, outputs = summary.shape, None
    labels = outputs or (tuple(f"y{i + 1}" for i in range(shape[0])) if len(shape) == 1 else ())
    response = Response(source, statistic, argument, summary, shape)
    factors = understatement(source) if uncertain and isinstance(source, View) else None
    inflation = np.ones(response.size)
    if factors is not None:
        inflation *= factors if summary is None and factors.shape == inflation.shape else factors.mean()
    return Problem(response, laws, uncertain, inflation, title, labels, tuple(notes))


class _OfFlat(NamedTuple):
    function: Callable[[jax.Array], jax.typing.ArrayLike]
    shape: Shape

    def __call__(self, flat: jax.Array) -> jax.typing.ArrayLike:
        return self.function(flat.reshape(self.shape))


def _read_target(target: Target) -> tuple[str, Data | None, str]:
    match target:
        case _ if callable(target):
            return "mean", None, "the given function of the mean output"
        case "mean":
            return "mean", None, "a new run"
        case "variance":
            return "variance", None, "the noise variance"
        case ("quantile" | "exceedance" as statistic, given):
            value = (
                as_levels(given) if statistic == "quantile" else as_array(given, "the threshold in target")
            )
            if value.ndim == 0:
                shown = "a given value" if is_traced(value) else f"{float(value):g}"
                words = (
                    f"the quantile at {shown}"
                    if statistic == "quantile"
                    else f"whether a run exceeds {shown}"
                )
                return statistic, to_device(value), words
    raise InputError(
        "target must be 'mean', 'variance', ('quantile', level), ('exceedance', threshold) or a function of the "
        f"outputs, not {target!r}"
    )
