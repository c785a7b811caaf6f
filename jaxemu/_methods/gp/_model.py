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
from jaxemu._model.emulator import Emulator, whole_law
from jaxemu._model.predictive import LogNormal, Predictive, Scaled, UnitStudent
from jaxemu._model.report import Report
from jaxemu._model.training import extend
from jaxemu._saved import saved
from jaxemu._staging.tracing import to_device
from jaxemu._types import Distribution, PyTree, Shape
from jaxemu.covariance import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.gp import kriging
from jaxemu_kernels.staging import kernel

from . import _sequential
from ._families import in_user_units
from ._noise import Noise
from ._paths import draw_path, white_size
from ._sites import spread_subset
from ._solver import Predictor, Solver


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
    _posteriors: Solver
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

    def _each(self, function: Callable[[Solver, Noise, jax.Array], jax.Array]) -> jax.Array:
        """`function` of each factorisation, with the outputs gathered on the last axis."""
        return _gathered(function, self._posteriors, self._noises, self._inflations)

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

    def _scale_draws(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draws of the true deviation over the fitted one, which make a normal law Student's."""
        if self._dof is None:
            return jnp.ones(shape, self._unit.dtype)
        dof = jnp.round(lax.stop_gradient(self._dof))
        return jnp.sqrt((dof - 2) / jax.random.chisquare(key, dof, shape, dof.dtype))

    def _plausible(self, key: jax.Array | None) -> "_Plausible":
        posteriors, count = self._posteriors, len(self._inflations)
        if key is None:
            return _Plausible(self, posteriors.mean, jnp.ones((), self._unit.dtype))
        keys, first = jax.random.split(key, 3), jax.tree.map(lambda leaf: leaf[0], posteriors)
        white, size = self._scores(keys[0], (white_size(first),)), self._scale_draws(keys[1], ())

        def one(part: tuple[Solver, jax.Array, jax.Array]) -> Predictor:
            posterior, inflation, white = part
            deviation = size * safe.sqrt(inflation * posterior.scale)
            # With the same key, outputs of like covariance have like waves, and so correlated errors.
            return draw_path(posterior, keys[2], white * deviation[None, :], posterior.values)

        white = white.reshape(len(white), count, -1).swapaxes(0, 1)
        return _Plausible(self, lax.map(one, (posteriors, self._inflations, white)), size)

    def _scores(self, key: jax.Array, shape: Shape) -> jax.Array:
        """`(*shape, k)` standard normal numbers with the outputs' correlation."""
        scores = jax.random.normal(key, (*shape, len(self._unit)), self._unit.dtype)
        return scores if self._mixing is None else scores @ jnp.tril(self._mixing).T

    def _replicable(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        first = jax.tree.map(lambda leaf: leaf[0], self._posteriors)
        sites = first.prior.points
        index, real = spread_subset(
            sites, jnp.round(first.present), first.values[:, 0], min(len(sites), 1024)
        )
        return sites[index], real, self._design[index]

    def _uncertainty(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        def one(part: tuple[Solver, Noise]) -> tuple[jax.Array, jax.Array]:
            posterior, noise = part
            # The floor keeps rounding from passing for information where there is no noise.
            floor = 100 * float(jnp.finfo(points.dtype).eps) * posterior.prior.covariance._diagonal(masked)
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
        scores = self._scores(key, (num, len(points)))
        return jax.vmap(whole_law(self, points, points.shape[:1]).at_score)(scores)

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
            own = jax.tree.map(lambda leaf: leaf[0 if shared else output], self._posteriors.prior.covariance)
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


class _Plausible(Emulator):
    """One function of a process's posterior, with the simulator's noise about it."""

    process: GaussianProcess
    paths: Predictor
    """In standardised units, with a first axis of factorisations."""
    size: jax.Array
    """The noise's deviation over the fitted one."""

    @property
    def _columns(self) -> Columns:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.process._columns

    @property
    def report(self) -> Report:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.process.report

    @property
    def _block_size(self) -> int:
        return min(self.process._block_size, 1024)

    @property
    def _output_shape(self) -> Shape:
        return self.process._output_shape

    @property
    def _output_names(self) -> Names:
        return self.process._output_names

    @property
    def _logarithmic(self) -> bool:
        return self.process._logarithmic

    def _predictive(self, points: jax.Array) -> Predictive:
        model, unit = self.process, self.process._unit[None, :]
        location = model._centre[None, :] + unit * _gathered(
            lambda path: path(model._masked(points)), self.paths
        )
        deviation = self.size * unit * safe.sqrt(model._relative_noise(points))
        law = Scaled(model._shaped(location), model._shaped(deviation))
        return LogNormal(law) if self._logarithmic else law

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        scores = self.process._shaped(self.process._scores(key, (num, len(points))))
        return jax.vmap(whole_law(self, points, points.shape[:1]).at_score)(scores)


def _gathered(function: Callable[..., jax.Array], *parts: PyTree) -> jax.Array:
    """`function` of each factorisation's entry in `parts`, with the outputs gathered on the last axis."""
    if len(jax.tree.leaves(parts)[0]) == 1:
        return function(*jax.tree.map(lambda leaf: leaf[0], parts))
    return jnp.moveaxis(lax.map(lambda part: function(*part)[..., 0], parts), 0, -1)


@kernel()
def _covariance(model: GaussianProcess, points: jax.Array, others: jax.Array) -> jax.Array:
    def one(posterior: Solver, _: Noise, inflation: jax.Array) -> jax.Array:
        relative = posterior.covariance(model._masked(points), model._masked(others))
        return relative[:, :, None] * (inflation * posterior.scale)[None, None, :]

    return model._shaped(model._each(one) * model._unit[None, None, :] ** 2)
