"""One output of a function or an emulator, as a function of independent standard normal variables."""

import abc
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._inputs.joint import Inputs, from_normal
from jaxemu._model.emulator import for_each
from jaxemu._model.predictive import Predictive
from jaxemu._model.view import View
from jaxemu._staging.function import Function
from jaxemu_kernels.staging import kernel, map_blocks


class Response(eqx.Module):
    """An output that fails above a threshold. Where it fails below, both it and the thresholds are negated.

    Its methods are pure functions of `(n, dimension)` variables, of which the first stand for `inputs`.
    """

    inputs: Inputs
    below: bool = eqx.field(static=True)

    @property
    def side(self) -> float:
        return -1.0 if self.below else 1.0

    @property
    def dimension(self) -> int:
        return self.inputs.dimension

    def prepared(self) -> "Response":
        """The same response, quicker to ask many times. Call this inside a kernel."""
        return self

    @abc.abstractmethod
    def moments(self, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The `(n,)` mean and variance of a run."""

    def runs(self, noise: jax.Array) -> jax.Array:
        """`(n,)` runs. One more variable, the last, is a run's normal score in its own law."""
        return self.moments(noise[:, :-1])[0]

    def chances(self, noise: jax.Array, thresholds: jax.Array) -> jax.Array:
        """`(n, T)` chances that a run fails, which are NaN where it has no value."""
        values = self.moments(noise)[0][:, None]
        return jnp.where(jnp.isnan(values), jnp.nan, (values > thresholds[None, :]).astype(values.dtype))


class OfFunction(Response):
    """A JAX function of one point."""

    function: Function

    def moments(self, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = self.side * self.function._pairs(from_normal(self.inputs, noise))
        return values, jnp.zeros_like(values)


class OfEmulator(Response):
    """One output of an emulator. A field whose law at a point is known only by sampling adds its latent variables."""

    view: View
    output: jax.Array
    """Its place among the flattened outputs."""
    latent: int = eqx.field(static=True, default=0)
    best: bool = eqx.field(static=True, default=True)
    """Whether to leave out the model's own uncertainty."""

    @property
    def dimension(self) -> int:
        return self.inputs.dimension + self.latent

    def prepared(self) -> "OfEmulator":
        view = self.view.plausible(None) if self.best else self.view
        return dataclasses.replace(self, view=view if self.latent else view.prepared(), best=False)

    def predictive(self) -> "OfEmulator":
        """The response whose laws also hold the model's own uncertainty."""
        return dataclasses.replace(self, best=False)

    def plausible(self, key: jax.Array) -> "OfEmulator":
        """The response of one simulator that the data allow."""
        return dataclasses.replace(self, view=self.view.drawn(key), best=False)

    def points(self, noise: jax.Array) -> jax.Array:
        """The model's standardised points."""
        noise = noise[:, : self.inputs.dimension]
        if self.view.locates:
            return self.view.locate(from_normal(self.inputs, noise), "inputs")
        return from_normal(self.inputs, noise, self.view.columns)

    def _laws(self, noise: jax.Array) -> Predictive:
        if self.latent:
            return self.view.laws_given(self.points(noise), noise[:, self.inputs.dimension :])
        return self.view.laws(self.points(noise))

    def _own(self, values: jax.Array) -> jax.Array:
        return values.reshape(len(values), -1)[:, jnp.round(self.output).astype(jnp.int32)]

    @property
    def _block_size(self) -> int:
        return 512 if self.latent else self.view.block_size

    def moments(self, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        def block(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            law = self._laws(rows)
            return self.side * self._own(law.mean()), self._own(law.variance())

        return map_blocks(block, noise, size=self._block_size)

    def runs(self, noise: jax.Array) -> jax.Array:
        def block(rows: jax.Array) -> jax.Array:
            scores = self.side * rows[:, -1].reshape(-1, *[1] * len(self.view.output_shape))
            return self.side * self._own(self._laws(rows[:, :-1]).at_score(scores))

        return map_blocks(block, noise, size=self._block_size)

    def chances(self, noise: jax.Array, thresholds: jax.Array) -> jax.Array:
        # A law's lower tail counts an atom at the threshold, and failure does not.
        info = jnp.finfo(thresholds.dtype)
        slack = jax.lax.stop_gradient(4 * float(info.eps) * jnp.abs(thresholds) + float(info.tiny) ** 0.4)

        def beyond(law: Predictive, limits: jax.Array) -> jax.Array:
            return for_each(
                law, lambda law, limit: self._own(law.tail(self.side * limit, self.side)), limits
            ).T

        def block(rows: jax.Array) -> jax.Array:
            law = self._laws(rows)
            if self.below:
                return beyond(law, thresholds + slack)
            # A law without variance gives half its mass to each side of its one value. A mixture's variance would
            # cost many tails, so such a law is known by having nothing just past that value.
            tails, fixed = beyond(law, thresholds), jax.lax.stop_gradient((law, thresholds + slack))
            halved = tails == 0.5
            at_limit = jax.lax.cond(halved.any(), lambda: halved & (beyond(*fixed) == 0), lambda: halved)
            return jnp.where(at_limit, 0, tails)

        return map_blocks(block, noise, size=self._block_size)


@kernel()
def chances(response: Response, noise: jax.Array, thresholds: jax.Array) -> jax.Array:
    """`response.chances`, compiled."""
    return response.prepared().chances(noise, thresholds)
