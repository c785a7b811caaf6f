"""The fitted Gaussian process."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import check_limit
from jaxemu._inputs import tfp
from jaxemu._inputs.checks import Names
from jaxemu._inputs.columns import Columns, by_name
from jaxemu._methods.sequential import Sequential
from jaxemu._model.distribution import as_distribution
from jaxemu._model.emulator import whole_law
from jaxemu._model.predictive import LogNormal, Predictive, Scaled, UnitStudent
from jaxemu._model.report import Report
from jaxemu._model.training import extend
from jaxemu._saved import saved
from jaxemu._staging.tracing import to_device
from jaxemu._types import Distribution, Shape
from jaxemu.covariance import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.gp import kriging
from jaxemu_kernels.staging import kernel

from . import _sequential
from ._families import in_user_units
from ._noise import Noise
from ._posterior import Posterior
from ._sites import spread_subset


@saved("gp.process")
class GaussianProcess(Sequential):
    """What `fit_gp` and `fit_hetgp` return.

    `noise_variance`, `epistemic_variance`, `epistemic_covariance`, `prior_covariance` and `leave_one_out` are on
    the transformed scale. All else is in the units of `y`. Draws at different points are independent.
    """

    _columns: Columns  # pyright: ignore[reportIncompatibleVariableOverride]
    _active: jax.Array
    _design: jax.Array
    """The sites in the caller's units, so that a suggested replicate repeats one to the last digit."""
    # These three have a first axis of factorisations: one for all outputs, or one an output.
    _posteriors: Posterior
    _noises: Noise
    _inflations: jax.Array
    _centre: jax.Array
    _unit: jax.Array
    _dof: jax.Array | None
    """Of the Student-t posterior, or `None` for a normal one."""
    _mixing: jax.Array | None
    """The Cholesky factor of the outputs' correlation."""
    report: Report  # pyright: ignore[reportIncompatibleVariableOverride]
    _transform: str | None = eqx.field(static=True)
    _outputs: Names = eqx.field(static=True)
    _several: bool = eqx.field(static=True)
    """Whether `y` had an axis of outputs."""

    @property
    def _block_size(self) -> int:
        return min(max(2**20 // max(len(self._design), len(self._unit)), 256), 4096)

    def _masked(self, points: jax.Array) -> jax.Array:
        return points * jnp.round(self._active)[None, :]

    def _each(self, function: Callable[[Posterior, Noise, jax.Array], jax.Array]) -> jax.Array:
        """`function` of each factorisation, with the outputs gathered on the last axis."""
        parts = (self._posteriors, self._noises, self._inflations)
        if len(self._inflations) == 1:
            return function(*jax.tree.map(lambda leaf: leaf[0], parts))
        return jnp.moveaxis(lax.map(lambda part: function(*part)[..., 0], parts), 0, -1)

    def _shaped(self, result: jax.Array) -> jax.Array:
        return result if self._several else result[..., 0]

    def _location(self, points: jax.Array) -> jax.Array:
        means = self._each(lambda posterior, *_: posterior.mean(self._masked(points)))
        return self._centre[None, :] + self._unit[None, :] * means

    def _relative_noise(self, points: jax.Array) -> jax.Array:
        return self._each(lambda p, noise, _: jnp.outer(noise(self._masked(points)), p.scale))

    def _relative_epistemic(self, points: jax.Array) -> jax.Array:
        return self._each(
            lambda p, _, inflation: jnp.outer(p.variance(self._masked(points)), p.scale * inflation)
        )

    def _noise_variance(self, points: jax.Array) -> jax.Array:
        return self._shaped(self._relative_noise(points) * self._unit[None, :] ** 2)

    def _epistemic_variance(self, points: jax.Array) -> jax.Array:
        return self._shaped(self._relative_epistemic(points) * self._unit[None, :] ** 2)

    def _deviation(self, points: jax.Array) -> jax.Array:
        return self._unit[None, :] * safe.sqrt(
            self._relative_epistemic(points) + self._relative_noise(points)
        )

    def _replicable(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        first = jax.tree.map(lambda leaf: leaf[0], self._posteriors)
        sites = first.mean.centres
        index, real = spread_subset(
            sites, jnp.round(first.present), first.values[:, 0], min(len(sites), 1024)
        )
        return sites[index], real, self._design[index]

    def _uncertainty(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        def one(part: tuple[Posterior, Noise]) -> tuple[jax.Array, jax.Array]:
            posterior, noise = part
            # The floor keeps rounding from passing for information where there is no noise.
            floor = 100 * float(jnp.finfo(points.dtype).eps) * posterior.mean.covariance._diagonal(masked)
            return posterior.covariance(masked, masked), noise(masked) + floor

        masked = self._masked(points)
        return lax.map(one, (self._posteriors, self._noises))

    @property
    def _output_shape(self) -> Shape:
        return self._unit.shape if self._several else ()

    @property
    def _output_names(self) -> Names:
        return self._outputs

    @property
    def _logarithmic(self) -> bool:
        return self._transform is not None

    def _predictive(self, points: jax.Array) -> Predictive:
        law = Scaled(self._shaped(self._location(points)), self._shaped(self._deviation(points)))
        if self._dof is not None:
            dof = jnp.round(lax.stop_gradient(self._dof))
            law = Scaled(law.location, law.scale * jnp.sqrt((dof - 2) / dof), UnitStudent(dof))
        return LogNormal(law) if self._transform else law

    def _mean(self, points: jax.Array) -> jax.Array:
        return super()._mean(points) if self._transform else self._shaped(self._location(points))

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        if self._mixing is None:
            return super()._sample(key, points, num)
        scores = jax.random.normal(key, (num, len(points), len(self._unit)), points.dtype)
        return jax.vmap(whole_law(self, points, points.shape[:1]).at_score)(scores @ jnp.tril(self._mixing).T)

    def _log_prob(self, points: jax.Array, values: jax.Array) -> jax.Array:
        apart = super()._log_prob(points, values)
        if self._mixing is None:
            return apart
        # The outputs' normal scores are joined by a Gaussian copula.
        values = jnp.log(jnp.where(values > 0, values, 1)) if self._transform else values
        scores = safe.divide(values - self._location(points)[None], self._deviation(points)[None])
        white = kriging.solve_lower(self._mixing, scores.reshape(-1, len(self._unit)).T).T.reshape(
            scores.shape
        )
        return apart + (scores**2 - white**2).sum(axis=2) / 2 - jnp.log(jnp.diagonal(self._mixing)).sum()

    def _distribution(self, points: jax.Array, shape: Shape) -> Distribution:
        if self._mixing is None:
            return super()._distribution(points, shape)
        tfd, own = tfp.distributions(), as_distribution(whole_law(self, points, shape))
        law = tfd.MultivariateNormalTriL(own.loc, own.scale[:, :, None] * jnp.tril(self._mixing)[None])
        return tfd.TransformedDistribution(law, tfp.substrate().bijectors.Exp()) if self._transform else law

    def noise_variance(self, x: Any) -> jax.Array:
        """The variance between runs at the same input, `(n,)`."""
        return self._at("_noise_variance", x)

    def epistemic_variance(self, x: Any) -> jax.Array:
        """The variance of the fitted mean, `(n,)`, which more runs would reduce."""
        return self._at("_epistemic_variance", x)

    def epistemic_covariance(self, x: Any, x2: Any = None) -> jax.Array:
        """The covariance of the fitted mean between points, `(n, m)`."""
        first = self._columns.read(x)
        second = first if x2 is None else self._columns.read(x2, "x2")
        size = len(first) * len(second) * len(self._unit)
        check_limit(size, 2**30, "the covariance's number of entries", "ask for it in blocks")
        return _covariance(self, first, second)

    @property
    def prior_covariance(self) -> Covariance | tuple[Covariance, ...]:
        """The fitted covariance function in the caller's units, or one for each of several outputs."""
        scales = self._posteriors.scale.reshape(-1) * self._unit**2
        shared = len(self._inflations) == 1

        def of(output: int) -> Covariance:
            own = jax.tree.map(lambda leaf: leaf[0 if shared else output], self._posteriors.mean.covariance)
            return in_user_units(own, self._columns, scales[output])

        return tuple(map(of, range(len(scales)))) if self._several else of(0)

    @property
    def output_correlation(self) -> jax.Array:
        """The `(k, k)` correlation of the outputs of one run."""
        if self._mixing is None:
            return to_device(np.eye(len(self._unit)))
        return jnp.matmul(self._mixing, self._mixing.T, precision="highest")

    def leave_one_out(self) -> _sequential.LeftOut:
        """For each distinct site `x`, the mean `y` of its runs, and the `mean` and `variance` that the other
        sites predict for it. Hyperparameters stay as fitted."""
        return _sequential.leave_one_out(self)

    def update(self, x_new: Any, y_new: Any, *, noise: Any = None) -> "GaussianProcess":
        """A new model that also knows these runs, at the cost of one factorisation.

        The hyperparameters and the noise function stay as fitted. `noise` gives the new runs' variances
        where they are known.
        """
        updated = _sequential.update(self, x_new, by_name(y_new, self._outputs, "y_new"), noise)
        return extend(self, updated, x_new, y_new, noise=noise)


@kernel()
def _covariance(model: GaussianProcess, points: jax.Array, others: jax.Array) -> jax.Array:
    def one(posterior: Posterior, _: Noise, inflation: jax.Array) -> jax.Array:
        relative = posterior.covariance(model._masked(points), model._masked(others))
        return relative[:, :, None] * (inflation * posterior.scale)[None, None, :]

    return model._shaped(model._each(one) * model._unit[None, None, :] ** 2)
