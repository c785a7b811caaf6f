"""What `fit` returns."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import InputError, check_limit, warn_accuracy
from jaxemu._inputs.checks import Names, as_array, check_paired
from jaxemu._inputs.columns import Columns, by_name
from jaxemu._methods.gp import GaussianProcess
from jaxemu._methods.gp._sequential import LeftOut
from jaxemu._methods.sequential import Sequential
from jaxemu._model.blends import SideBySide
from jaxemu._model.emulator import Emulator, for_each
from jaxemu._model.predictive import Predictive
from jaxemu._model.report import Report, amended
from jaxemu._model.training import extend, refitted, training_of
from jaxemu._saved import saved
from jaxemu._staging.padding import by_rows
from jaxemu._staging.tracing import is_traced
from jaxemu._types import Numbers, Shape
from jaxemu.covariance import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks

from . import _kriging
from ._copula import log_copula
from ._output import Output


@saved("auto.stack")
class Stack(Sequential):
    """A weighted mixture of fitted members for each output, with a Gaussian copula between the outputs.

    Every result is in the units of `y`. Draws at different points are independent.
    """

    _columns: Columns  # pyright: ignore[reportIncompatibleVariableOverride]
    _parts: tuple[Output, ...]
    _mixing: jax.Array | None
    """The Cholesky factor of the copula's correlation."""
    _sites: tuple[jax.Array, jax.Array, jax.Array]
    """As `_replicable` gives them."""
    report: Report  # pyright: ignore[reportIncompatibleVariableOverride]
    _outputs: Names = eqx.field(static=True)
    _several: bool = eqx.field(static=True)
    """Whether `y` had an axis of outputs."""

    @property
    def _block_size(self) -> int:
        sizes = [part.base._block_size for part in self._parts if part.base is not None]
        return min([1024, *sizes])

    @property
    def _output_shape(self) -> Shape:
        return (len(self._parts),) if self._several else ()

    @property
    def _output_names(self) -> Names:
        return self._outputs

    def _replicable(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        return self._sites

    def _plausible(self, key: jax.Array | None) -> "Stack":
        keys = [None] * len(self._parts) if key is None else jax.random.split(key, len(self._parts))
        return dataclasses.replace(self, _parts=tuple(map(Output.plausible, self._parts, keys)))

    def _predictive(self, points: jax.Array) -> Predictive:
        laws = tuple(part.law(points) for part in self._parts)
        return SideBySide(laws) if self._several else laws[0]

    def _log_prob(self, points: jax.Array, values: jax.Array) -> jax.Array:
        apart = super()._log_prob(points, values)
        if self._mixing is None:
            return apart
        law, factor = SideBySide(tuple(part.law(points) for part in self._parts)), self._mixing
        return apart + lax.map(lambda row: log_copula(law, row, factor), values)

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        scores = jax.random.normal(key, (num, len(points), *self._output_shape), points.dtype)
        if self._mixing is not None:
            scores = scores @ jnp.tril(self._mixing).T

        def block(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
            return for_each(self._predictive(rows[0]), lambda law, z: law.at_score(z), rows[1].swapaxes(0, 1))

        return map_blocks(block, (points, scores.swapaxes(0, 1)), size=self._block_size, axis=1)

    def _variance_part(self, points: jax.Array, which: int) -> jax.Array:
        shares = jnp.stack([part.variance_shares(points)[which] for part in self._parts], axis=-1)
        return self._variance(points) * (shares if self._several else shares[:, 0])

    def _noise_variance(self, points: jax.Array) -> jax.Array:
        return self._variance_part(points, 0)

    def _epistemic_variance(self, points: jax.Array) -> jax.Array:
        return self._variance_part(points, 1)

    def noise_variance(self, x: Numbers) -> jax.Array:
        """The part of `variance` that is the simulator's own randomness, `(n,)`."""
        return self._at("_noise_variance", x)

    def epistemic_variance(self, x: Numbers) -> jax.Array:
        """The rest of `variance`, `(n,)`: that of the fitted mean, which more runs would reduce."""
        return self._at("_epistemic_variance", x)

    @property
    def output_correlation(self) -> jax.Array:
        """The `(k, k)` correlation of the normal scores of one run's outputs."""
        if self._mixing is None:
            return jnp.eye(len(self._parts))
        return jnp.matmul(self._mixing, self._mixing.T, precision="highest")

    @property
    def estimator(self) -> Emulator | tuple[Emulator, ...]:
        """The named method's own model, without bounds or rounding, or one for each of several outputs."""
        models = tuple(part.base for part in self._parts if part.base is not None and part.features is None)
        if len(models) < len(self._parts):
            raise AttributeError(
                "this model has no single estimator in the units of x; name a method such as 'pce' or 'glam'"
            )
        return models if self._several else models[0]

    def epistemic_covariance(self, x: Numbers, x2: "Numbers | None" = None) -> jax.Array:
        """The covariance of the fitted mean between points, `(n, m)`. Its diagonal is `epistemic_variance`."""
        x2 = x if x2 is None else x2
        first, second = self._columns.read(x), self._columns.read(x2, "x2")
        size = len(first) * len(second) * len(self._parts)
        check_limit(size, 2**30, "the covariance's number of entries", "ask for it in blocks")
        return by_rows(_epistemic_covariance, self, first, second, size=len(self._parts))

    @property
    def prior_covariance(self) -> Covariance | tuple[Covariance, ...]:
        """The covariance function of the fit's Gaussian process in the caller's units, or one for each output.

        It takes the inputs that are numbers. Where the fit chose a logarithm, it holds near the middle of the data.
        """
        if hasattr(self.report, "prior_sd"):
            numbers = ~np.isin(np.arange(self._columns.dimension), list(self._columns.categorical))
            found = _kriging.prior_covariances(self.report, self._parts, numbers)
        else:
            models = self.estimator if isinstance(self.estimator, tuple) else (self.estimator,)
            found = [model.prior_covariance for model in models]  # pyright: ignore[reportAttributeAccessIssue]
        return tuple(found) if self._several else found[0]

    def leave_one_out(self) -> LeftOut:
        """For each distinct site `x`, the mean `y` of its runs, and the `mean` and `variance` that the model
        predicts for that without the site. A polynomial or a named method is fitted eight more times for this."""
        return _kriging.leave_one_out(self)

    def update(self, x_new: Numbers, y_new: Numbers, *, noise: "Numbers | None" = None) -> "Stack":
        """A new model that also knows these runs. It is the same call of `fit` on all runs, so it chooses anew.

        With `noise`, the new runs' known variances, and under `jit`, `vmap` or `grad`, every choice stays, and only
        the Gaussian process takes the runs in, as in `GaussianProcess.update`.
        """
        keeps = noise is not None or training_of(self) is None or is_traced(x_new, y_new)
        if not keeps or not all(isinstance(part.base, GaussianProcess) for part in self._parts):
            if noise is not None:
                warn_accuracy(
                    "noise was not used, since this model is no Gaussian process; use fit_gp for that"
                )
            return refitted(self, x_new, y_new)  # pyright: ignore[reportReturnType]
        check_paired(x_new, y_new, "x_new", "y_new")
        points = self._columns.read(x_new, "x_new")
        values = as_array(by_name(y_new, self._outputs, "y_new"), "y_new", missing=True)
        if values.size != len(points) * len(self._parts):
            wanted = (len(points), *self._output_shape)
            raise InputError(
                f"y_new must have shape {wanted}, a row for each of x_new, but has {values.shape}"
            )
        known, values = None if noise is None else as_array(noise, "noise"), values.reshape(len(points), -1)
        parts = tuple(_kriging.conditioned(p, points, values[:, i], known) for i, p in enumerate(self._parts))
        old, new = (own[0].base.report for own in (self._parts, parts))  # pyright: ignore[reportOptionalMemberAccess]
        counts = {
            name: getattr(self.report, name, 0) + getattr(new, name) - getattr(old, name, 0)
            for name in ("runs", "sites", "missing", "runs_since_fit")
        }
        updated = dataclasses.replace(self, _parts=parts, report=amended(self.report, **counts))
        return extend(self, updated, x_new, y_new)


@kernel()
def _epistemic_covariance(model: Stack, first: jax.Array, second: jax.Array) -> jax.Array:
    each = [_kriging.epistemic_correlation(model, part, first, second) for part in model._parts]
    rows, columns = (
        safe.sqrt(map_blocks(model._epistemic_variance, own, size=model._block_size))
        for own in (first, second)
    )
    return (jnp.stack(each, axis=-1) if model._several else each[0]) * rows[:, None] * columns[None]
