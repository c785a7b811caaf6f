"""What a model must tell about itself to be asked for new runs."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._inputs.checks import as_count, as_key
from jaxemu._inputs.joint import InputsLike, inputs_for
from jaxemu._model.emulator import Emulator
from jaxemu._model.training import training_of
from jaxemu._types import Key, Numbers

from ._suggest import plan
from ._targets import Region

_DRAWS = 128


class Sequential(Emulator):
    """An emulator that can say which runs would improve it most."""

    # A subclass writes `_replicable` and `_plausible`, and overrides `_uncertainty` if it has a closed form.

    @abc.abstractmethod
    def _replicable(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """At most about 1024 sites that a new run may repeat, in shapes that are known under `jit`.

        They are `(n, d)` standardised points, `(n,)` ones for real sites and zeros for padding, and the same
        points `(n, d)` in the caller's units.
        """

    def _uncertainty(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The `(k, n, n)` epistemic covariance of the mean and the `(k, n)` variance of a run about it.

        Each of the k outputs, or groups of outputs that share these, may have any scale and transform.
        """

        def moments(key: jax.Array | None) -> jax.Array:
            law = self._plausible(key)._prepared()._predictive(points)
            return jnp.stack([law.mean(), law.variance()]).reshape(2, len(points), -1).swapaxes(1, 2)

        means = lax.map(lambda key: moments(key)[0], jax.random.split(jax.random.key(0), _DRAWS))
        deviations = means - means.mean(axis=0, keepdims=True)
        joint = jnp.einsum("skn,skm->knm", deviations, deviations) / _DRAWS
        # A covariance from few draws has a low rank, and would be used up by as many exact runs.
        return joint, moments(None)[1] + jnp.diagonal(joint, axis1=1, axis2=2) / _DRAWS**0.5

    def suggest(
        self,
        key: Key,
        *,
        num: int,
        candidates: "Numbers | None" = None,
        threshold: "Numbers | None" = None,
        inputs: "InputsLike | None" = None,
        output: int | str | None = None,
    ) -> np.ndarray | jax.Array:
        """The `(num, d)` runs that would teach the model most. Each allows for those before it in the batch.

        A run is a new site, or for a noisy simulator perhaps a replicate. Integers and categories are valid ones.
        New sites keep away from the runs that gave the fit no output.

        Args:
            key: For the pool of points that the runs are chosen from.
            num: How many runs.
            candidates: `(m, d)` points to choose the new sites from. Without `inputs` or `threshold`, the
                variance is averaged over them.
            threshold: Improve the probability of being on either side of this value. Left out, the runs most
                reduce the average epistemic variance.
            inputs: The inputs' laws. Left out, they are the model's own, or else uniform on the data's box.
            output: The name or index of the output that `threshold` belongs to, if there are several.
        """
        known = inputs is not None or (
            self._columns.inputs is not None and (candidates is None or threshold is not None)
        )
        region = Region(inputs_for(self._columns, inputs) if known else None)
        if (record := training_of(self)) is not None and not record.trajectories:
            crashed = np.isnan(record.y).reshape(len(record.y), -1).all(axis=1)
            region = region.avoiding(record.x, np.asarray(crashed), self._columns)
        return plan(self, as_key(key), as_count(num, "num"), region, threshold, output, candidates).x
