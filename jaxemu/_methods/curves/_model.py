"""The fitted emulator of curves or fields, and that of a function of them."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxemu._inputs.checks import Names, band_levels
from jaxemu._inputs.columns import Columns
from jaxemu._methods.design.features import Features
from jaxemu._methods.sequential import Sequential
from jaxemu._model.emulator import Emulator, for_each
from jaxemu._model.predictive import Predictive
from jaxemu._model.report import Report
from jaxemu._model.training import refitted
from jaxemu._saved import saved
from jaxemu._staging.function import Function
from jaxemu._staging.tracing import to_device
from jaxemu._types import Numbers, Shape
from jaxemu_kernels import safe
from jaxemu_kernels.staging import map_blocks

from . import _alignment
from ._data import Nodes
from ._laws import clipped_student, envelope, law_of_sample
from ._residuals import Residuals
from ._scores import Scores

PLACE_SCORES = 4
"""How many of the predicted scores say which runs are near."""


@saved("curves.decoder")
class Decoder(eqx.Module):
    """From scores to a code, and from a code to the values at the nodes."""

    centre: jax.Array
    modes: jax.Array
    """`(modes, size)`, in the code's units."""
    times: jax.Array | None
    """Those of the nodes, if a code is a path. Otherwise it is the values, and perhaps a run's two extremes."""
    fixed: jax.Array
    """`(2, nodes)`: one at a node that never varied, and its value."""
    lower: jax.Array | None
    upper: jax.Array | None

    @property
    def is_linear(self) -> bool:
        return self.times is None and len(self.centre) == self.fixed.shape[1]

    def values(self, codes: jax.Array) -> jax.Array:
        """`(num, m, nodes)`, not yet held between the bounds, from `(num, m, size)`."""
        if self.is_linear:
            return codes
        if (times := self.times) is None:
            values = jnp.clip(codes[..., :-2], codes[..., -2:-1], codes[..., -1:])
        else:
            values = jax.vmap(jax.vmap(lambda code: _alignment.decode(code, times)))(codes)
        return jnp.where(self.fixed[None, :1] > 0.5, self.fixed[None, 1:], values)


class Forecast(NamedTuple):
    """What the model expects at m points."""

    codes: jax.Array
    weights: jax.Array
    """`(m, n)`: the variance with which each training run's residual enters the error."""


@saved("curves.emulator")
class CurveEmulator(Sequential):
    """What `fit` returns for curves or fields. Each result has the run's own shape after the points' axis.

    A draw is a whole curve or field. Draws at different points are independent.
    """

    _columns: Columns
    _features: Features
    _scores: Scores
    _decoder: Decoder
    _residuals: Residuals
    _unexplained: jax.Array
    """The variance that no function of the inputs explains, in the units of the scores."""
    _inflation: jax.Array
    """How much larger the held-out errors were than the processes expected."""
    _widening: jax.Array
    """How much wider than the draws suggest a band must be to hold whole held-out runs."""
    _measure: jax.Array
    _sites: tuple[jax.Array, jax.Array, jax.Array]
    output_domain: Nodes
    """Where the values lie. Times are a `Mesh` of segments."""
    report: Report
    _shape: Shape = eqx.field(static=True)
    _names: Names = eqx.field(static=True)
    _noisy: bool = eqx.field(static=True)
    """Whether the unexplained variance is the simulator's own randomness, and not the model's error."""
    _offset: jax.Array | None = None
    """In one plausible simulator, the `(n,)` shocks of the model's error. `None` in the fitted model."""

    @property
    def _output_shape(self) -> Shape:
        return self._shape

    @property
    def _output_names(self) -> Names:
        return self._names

    @property
    def _output_weights(self) -> jax.Array:
        return self._measure.reshape(self._shape)

    @property
    def _block_size(self) -> int:
        draws = 1 if self._decoder.is_linear else self._sample_size
        return min(max(2**22 // (draws * max(self._residuals.rows.shape)), 1), 1024)

    @property
    def _sample_size(self) -> int:
        """Of the fixed sample behind the statistics that have no closed form."""
        return 256 if self._offset is None else 32 if self._noisy else 1

    def _replicable(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        return self._sites

    def _uncertainty(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        def departure(key: jax.Array) -> jax.Array:
            best, drawn, _ = self._scores.plausible(key)(self._features(points))  # pyright: ignore[reportArgumentType]
            return drawn - best

        departures = lax.map(departure, jax.random.split(jax.random.key(0), 64))
        joint = jnp.einsum("snk,smk->nm", departures, departures) / len(departures)
        return joint[None], (self._unexplained + jnp.diagonal(joint) / len(departures) ** 0.5)[None]

    def _plausible(self, key: jax.Array | None) -> "CurveEmulator":
        if key is None:
            return dataclasses.replace(self, _offset=jnp.zeros_like(self._residuals.rows[:, 0]))
        first, second = jax.random.split(key)
        return dataclasses.replace(
            self, _scores=self._scores.plausible(first), _offset=self._residuals.shocks(second, ())
        )

    def _forecast(self, points: jax.Array) -> Forecast:
        features = jnp.asarray(self._features(points))
        best, drawn, epistemic = self._scores(features)
        codes = (
            self._decoder.centre[None, :] + (best + self._inflation * (drawn - best)) @ self._decoder.modes
        )
        weights = self._residuals.weights(jnp.concatenate([features, best[:, :PLACE_SCORES]], axis=1))
        if self._offset is None:
            return Forecast(codes, weights * (self._unexplained + epistemic)[:, None])
        if self._noisy:
            return Forecast(codes, weights * self._unexplained)
        error = self._residuals.errors(weights * self._unexplained, self._offset[None, None, :])[0]
        return Forecast(codes + error, jnp.zeros_like(weights))

    def _runs(self, forecast: Forecast, shocks: jax.Array | None, *, bounded: bool = True) -> jax.Array:
        """`(num, m, *shape)` for `(num, m or 1, n)` shocks. Without any, the one run that has no error."""
        errors = 0 if shocks is None else self._residuals.errors(forecast.weights, shocks)
        values = self._decoder.values(forecast.codes[None] + errors)
        values = jnp.clip(values, self._decoder.lower, self._decoder.upper) if bounded else values
        return values.reshape(*values.shape[:2], *self._shape)

    def _fixed_shocks(self, num: int) -> jax.Array | None:
        """`(num, 1, n)` in opposite pairs, so that their mean is exact."""
        if num == 1:
            return None
        half = self._residuals.shocks(jax.random.key(0), (num // 2, 1))
        return jnp.concatenate([half, -half])

    def _predictive(self, points: jax.Array) -> Predictive:
        forecast, bounds = self._forecast(points), (self._decoder.lower, self._decoder.upper)
        if not self._decoder.is_linear or self._sample_size == 1:
            runs = self._runs(forecast, self._fixed_shocks(self._sample_size), bounded=False)
            return law_of_sample(runs, *bounds, fixed=self._decoder.fixed[0].reshape(1, *self._shape) > 0.5)
        scale = safe.sqrt(self._residuals.squared_scale(forecast.weights))
        location, scale = (part.reshape(len(points), *self._shape) for part in (forecast.codes, scale))
        return clipped_student(location, scale, self._residuals.freedom, *bounds)

    def _log_prob(self, points: jax.Array, values: jax.Array) -> jax.Array:
        logs = for_each(self._predictive(points), lambda law, row: law.log_density(row), values)
        return jnp.where(self._decoder.fixed[None, :1] > 0.5, 0, logs.reshape(*logs.shape[:2], -1)).sum(
            axis=2
        )

    @property
    def _draws_extend(self) -> bool:
        return True

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        def block(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
            shocks = jax.vmap(lambda key: self._residuals.shocks(key, (num,)), out_axes=1)(rows[1])
            return self._runs(self._forecast(rows[0]), shocks)

        size = max(2**22 // (num * max(self._residuals.rows.shape)), 1)
        return map_blocks(block, (points, jax.random.split(key, len(points))), size=size, axis=1)

    def _noise_variance(self, points: jax.Array) -> jax.Array:
        return self._plausible(None)._variance(points)

    def _epistemic_variance(self, points: jax.Array) -> jax.Array:
        return jnp.maximum(self._variance(points) - self._noise_variance(points), 0)

    def _band(self, points: jax.Array, levels: jax.Array) -> jax.Array:
        def one(own: Forecast) -> jax.Array:
            runs = self._runs(Forecast(own.codes[None], own.weights[None]), shocks, bounded=False)[:, 0]
            middle, reach = envelope(runs.reshape(len(runs), -1), levels[1] - levels[0])
            reach = jnp.where(self._decoder.fixed[:1] > 0.5, 0, self._widening * reach)
            return jnp.stack([middle - reach[0], middle + reach[1]])

        shocks = self._fixed_shocks(512 if math.prod(self._shape) <= 2**14 else 256)
        ends = jnp.clip(lax.map(one, self._forecast(points)), self._decoder.lower, self._decoder.upper)
        return ends.swapaxes(0, 1).reshape(2, len(points), *self._shape)

    def noise_variance(self, x: Numbers) -> jax.Array:
        """The variance between runs at the same input, `(n, *shape)`."""
        return self._at("_noise_variance", x)

    def epistemic_variance(self, x: Numbers) -> jax.Array:
        """The rest of `variance`, `(n, *shape)`, which more runs would reduce."""
        return self._at("_epistemic_variance", x)

    def band(self, x: Numbers, level: float = 0.9) -> jax.Array:
        """`(2, n, *shape)` lower and upper ends that hold a whole new run, at all nodes at once, with this chance."""
        return self._at("_band", x, to_device(band_levels(level)), axis=1)

    def derive(self, function: Callable[[jax.Array], jax.Array]) -> "DerivedEmulator":
        """The emulator of one number that a JAX `function` takes from each curve or field, such as `jnp.max`.

        It goes wherever an emulator of one output does: to `validate`, `sensitivity` and `risk.probability`.
        """
        shaped = Function(
            lambda values: function(values.reshape(self._shape)),
            "function",
            points=1,
            dimension=math.prod(self._shape),
        )
        return DerivedEmulator(self, shaped)  # pyright: ignore[reportCallIssue]

    def update(self, x_new: Numbers, y_new: Numbers) -> "CurveEmulator":
        """A new model that also knows these runs, on the same nodes. It is the same call of `fit` on all runs."""
        return refitted(self, x_new, y_new)  # pyright: ignore[reportReturnType]


class DerivedEmulator(Emulator):
    """The law of a function of a curve or field. Its statistics come from a fixed sample of whole runs."""

    _source: CurveEmulator
    _function: Function

    @property
    def _columns(self) -> Columns:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._source._columns

    @property
    def report(self) -> Report:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._source.report

    @property
    def _block_size(self) -> int:
        return min(max(2**22 // (self._sample_size * max(self._source._residuals.rows.shape)), 1), 1024)

    @property
    def _sample_size(self) -> int:
        return 512 if self._source._offset is None else self._source._sample_size

    def _plausible(self, key: jax.Array | None) -> "DerivedEmulator":
        return dataclasses.replace(self, _source=self._source._plausible(key))

    def _of(self, runs: jax.Array) -> jax.Array:
        return self._function._pairs(runs.reshape(*runs.shape[:2], -1))

    def _predictive(self, points: jax.Array) -> Predictive:
        source = self._source
        forecast, shocks = source._forecast(points), source._fixed_shocks(self._sample_size)
        if shocks is None:
            return law_of_sample(self._of(source._runs(forecast, None)))
        size = max(2**23 // (len(points) * max(source._residuals.rows.shape)), 1)
        return law_of_sample(
            map_blocks(lambda part: self._of(source._runs(forecast, part)), shocks, size=size)
        )

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        def one(row: tuple[jax.Array, jax.Array]) -> jax.Array:
            return self._of(self._source._sample(row[1], row[0][None], num))[:, 0]

        return lax.map(one, (points, jax.random.split(key, len(points))), batch_size=self._block_size).T
