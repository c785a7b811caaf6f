"""The fitted Gaussian process."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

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
from jaxemu._staging.padding import by_rows, small
from jaxemu._staging.threads import with_one_blas_thread
from jaxemu._staging.tracing import to_device
from jaxemu._types import Distribution, Key, Numbers, PyTree, Shape
from jaxemu.covariance import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks, map_together

from . import _mixing, _sequential
from ._families import in_user_units, scaled
from ._levels import Layout
from ._neighbours import Neighbours
from ._noise import Noise
from ._paths import draw_errors, draw_path, white_size
from ._sites import spread_subset
from ._solver import Predictor, Solver

T = TypeVar("T")

_MAX_JOINT_ENTRIES = 2**26


@saved("gp.process")
class GaussianProcess(Sequential):
    """What `fit_gp` and `fit_hetgp` return.

    `noise_variance`, `epistemic_variance`, `epistemic_covariance`, `prior_covariance` and `leave_one_out` are on
    the transformed scale. All else is in the units of `y`.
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
    """The outputs' correlation, as `_mixing.py` holds it."""
    report: Report  # pyright: ignore[reportIncompatibleVariableOverride]
    _transform: str | None = eqx.field(static=True)
    _outputs: Names = eqx.field(static=True)
    _several: bool = eqx.field(static=True)
    """Whether `y` had an axis of outputs."""
    _whole_draws: bool = eqx.field(static=True, default=False)
    """Whether `sample` is joint over the points."""

    @property
    def _block_size(self) -> int:
        sites, most = (1, 2**14) if isinstance(self._posteriors, Neighbours) else (len(self._design), 4096)
        return min(max(2**20 // max(sites, len(self._unit)), 256), most)

    @property
    def _layout(self) -> Layout:
        return Layout.of(self._columns)

    def _at(self, method: str, x: "Numbers | None", *arguments: jax.Array, axis: int = 0) -> jax.Array:
        compute = functools.partial(super()._at, method, x, *arguments, axis=axis)
        return with_one_blas_thread(compute) if isinstance(self._posteriors, Neighbours) else compute()

    def _features(self, points: jax.Array) -> jax.Array:
        return jnp.asarray(self._layout.features(self._columns.restore(points), points, self._active))

    def _each(self, function: Callable[[Solver, Noise, jax.Array], T]) -> T:
        """`function` of each factorisation, with the outputs gathered on the last axis."""
        return _gathered(function, self._posteriors, self._noises, self._inflations)

    def _shaped(self, result: jax.Array) -> jax.Array:
        return result if self._several else result[..., 0]

    def _location(self, points: jax.Array) -> jax.Array:
        means = self._each(lambda posterior, *_: posterior.mean(self._features(points)))
        return self._centre[None, :] + self._unit[None, :] * means

    def _relative_noise(self, points: jax.Array) -> jax.Array:
        return self._each(lambda p, noise, _: jnp.outer(noise(self._features(points)), p.scale))

    def _relative_epistemic(self, points: jax.Array) -> jax.Array:
        return self._each(
            lambda p, _, inflation: (
                jnp.outer(p.variance(self._features(points)), p.scale * inflation) + p.rounding()[None, :]
            )
        )

    def _noise_variance(self, points: jax.Array) -> jax.Array:
        return self._shaped(self._relative_noise(points) * self._unit[None, :] ** 2)

    def _epistemic_variance(self, points: jax.Array) -> jax.Array:
        return self._shaped(self._relative_epistemic(points) * self._unit[None, :] ** 2)

    def _normal(self, points: jax.Array) -> Scaled:
        """`(n, k)` laws with the mean and the deviation of a new run, on the transformed scale."""

        def moments(posterior: Solver, noise: Noise, inflation: jax.Array) -> tuple[jax.Array, jax.Array]:
            mean, variance = posterior.predict(features)
            variance = jnp.outer(inflation * variance + noise(features), posterior.scale)
            return mean, variance + posterior.rounding()[None, :]

        features, unit = self._features(points), self._unit[None, :]
        mean, variance = self._each(moments)
        return Scaled(self._centre[None, :] + unit * mean, unit * safe.sqrt(variance))

    def _scale_draws(self, key: jax.Array, shape: Shape) -> jax.Array:
        """Draws of the true deviation over the fitted one, which make a normal law Student's."""
        if self._dof is None:
            return jnp.ones(shape, self._unit.dtype)
        dof = jnp.round(lax.stop_gradient(self._dof))
        return jnp.sqrt((dof - 2) / jax.random.chisquare(key, dof, shape, dof.dtype))

    def _plausible(self, key: jax.Array | None) -> "_Plausible":
        posteriors, count = self._posteriors, len(self._inflations)
        if key is None:
            return _Plausible(self, posteriors.mean, jnp.ones((), self._unit.dtype))  # pyright: ignore[reportCallIssue]
        keys, first = jax.random.split(key, 4), jax.tree.map(lambda leaf: leaf[0], posteriors)
        white, size = self._scores(keys[0], (white_size(first),)), self._scale_draws(keys[1], ())

        def one(part: tuple[Solver, jax.Array, jax.Array]) -> Predictor:
            posterior, inflation, white = part
            deviation = size * safe.sqrt(inflation * posterior.scale)
            # With the same key, outputs of like covariance have like waves, and so correlated errors.
            return draw_path(posterior, keys[2], white * deviation[None, :])

        white = white.reshape(len(white), count, -1).swapaxes(0, 1)
        paths, spread = lax.map(one, (posteriors, self._inflations, white)), self._noises.spread
        # A fitted noise is uncertain too, which decides much of the uncertainty of a tail.
        scores = jax.random.normal(
            keys[3], (count, 1 if spread is None else 1 + spread.shape[-1]), size.dtype
        )
        if self._dof is None and getattr(self.report, "noise", None) != "known":
            size = jnp.exp(scores[0, 0] / jnp.sqrt(2 * to_device(self.report.runs)))
        return _Plausible(self, paths, size, None if spread is None else scores[:, 1:])  # pyright: ignore[reportCallIssue]

    def _scores(self, key: jax.Array, shape: Shape) -> jax.Array:
        """`(*shape, k)` standard normal numbers with the outputs' correlation."""
        width = _mixing.width(self._mixing, len(self._unit))
        return _mixing.mix(self._mixing, jax.random.normal(key, (*shape, width), self._unit.dtype))

    def _replicable(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        first = jax.tree.map(lambda leaf: leaf[0], self._posteriors)
        sites = first.prior.points
        index, real = spread_subset(
            sites, jnp.round(first.present), first.values[:, 0], min(len(sites), 1024)
        )
        return jnp.asarray(self._layout.points(self._columns, sites[index])), real, self._design[index]

    def _uncertainty(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        def one(part: tuple[Solver, Noise]) -> tuple[jax.Array, jax.Array]:
            posterior, noise = part
            # The floor keeps rounding from passing for information where there is no noise.
            floor = 100 * float(jnp.finfo(points.dtype).eps) * posterior.prior.covariance._diagonal(features)
            return posterior.covariance(features, features), noise(features) + floor

        features = self._features(points)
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
        law = self._normal(points)
        law = Scaled(self._shaped(law.location), self._shaped(law.scale))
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
        law = whole_law(self, points, points.shape[:1])
        if self._dof is None:
            return jax.vmap(law.at_score)(scores)
        size = self._scale_draws(jax.random.fold_in(key, 1), (num, len(points), 1))
        return law.mean()[None] + safe.sqrt(law.variance())[None] * size * scores

    def _sample_whole(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        """Draws that share one plausible mean over the points, for outputs with one factorisation."""
        keys, width = jax.random.split(key, 3), _mixing.width(self._mixing, len(self._unit))
        posterior, noise = jax.tree.map(lambda leaf: leaf[0], (self._posteriors, self._noises))
        features = self._features(points)
        white = draw_errors(posterior, keys[0], features, num, width)
        white += safe.sqrt(noise(features))[None, :, None] * jax.random.normal(
            keys[1], white.shape, white.dtype
        )
        deviation = (
            self._scale_draws(keys[2], (num, 1, 1)) * (self._unit * jnp.sqrt(posterior.scale))[None, None]
        )
        location = map_blocks(self._location, points, size=self._block_size)
        return self._shaped(location[None] + deviation * _mixing.mix(self._mixing, white))

    def sample(self, key: Key, x: "Numbers | None" = None, *, num: int) -> jax.Array:
        """`(num, n)` new runs, with a last axis of correlated outputs. Gradients flow to `x` and to the model.

        A draw of `fit_gp` is one plausible function at all the points, plus independent noise. The draws of
        `fit_hetgp` are independent between points.
        """
        return super().sample(key, x, num=num)

    def _draw(self, key: jax.Array, points: jax.Array, num: int, shape: Shape) -> jax.Array:
        if self._whole_draws:
            return _sample_whole(self, key, points, num)
        return super()._draw(key, points, num, shape)

    def _log_prob(self, points: jax.Array, values: jax.Array) -> jax.Array:
        if self._mixing is None:
            return super()._log_prob(points, values)
        outputs, law = len(self._unit), self._normal(points)
        logs = jnp.zeros_like(values)
        if self._transform:
            logs = jnp.log(jnp.where(values > 0, values, 1))
            values, logs = logs, jnp.where(values > 0, logs, jnp.inf)
        scores = (values - law.location[None]) / law._divisor[None]
        squares, determinant = _mixing.distance(self._mixing, scores.reshape(-1, outputs))
        if self._dof is None:
            standard = -(squares + outputs * math.log(2 * math.pi)) / 2
        else:
            dof = jnp.round(lax.stop_gradient(self._dof))
            standard = (
                gammaln((dof + outputs) / 2) - gammaln(dof / 2) - outputs / 2 * jnp.log((dof - 2) * math.pi)
            )
            standard -= (dof + outputs) / 2 * jnp.log1p(squares / (dof - 2))
        return (
            standard.reshape(values.shape[:2])
            - determinant / 2
            - (jnp.log(law._divisor)[None] + logs).sum(axis=2)
        )

    def _distribution(self, points: jax.Array, shape: Shape) -> Distribution:
        if self._mixing is None or len(points) * len(self._unit) ** 2 > _MAX_JOINT_ENTRIES:
            return super()._distribution(points, shape)
        tfd, own = tfp.distributions(), as_distribution(whole_law(self, points, shape))
        factors = to_device(small(own.scale)[:, :, None] * small(_mixing.factor(self._mixing))[None])
        if self._dof is not None:
            scale = tfp.substrate().tf2jax.linalg.LinearOperatorLowerTriangular(factors)
            return tfd.MultivariateStudentTLinearOperator(own.df, own.loc, scale)
        law = tfd.MultivariateNormalTriL(own.loc, factors)
        return tfd.TransformedDistribution(law, tfp.substrate().bijectors.Exp()) if self._transform else law

    def noise_variance(self, x: Numbers) -> jax.Array:
        """The variance between runs at the same input, `(n,)`."""
        return self._at("_noise_variance", x)

    def epistemic_variance(self, x: Numbers) -> jax.Array:
        """The variance of the fitted mean, `(n,)`, which more runs would reduce."""
        return self._at("_epistemic_variance", x)

    def epistemic_covariance(self, x: Numbers, x2: "Numbers | None" = None) -> jax.Array:
        """The covariance of the fitted mean between points, `(n, m)`."""
        first = self._columns.read(x)
        second = first if x2 is None else self._columns.read(x2, "x2")
        size = len(first) * len(second) * len(self._unit)
        check_limit(size, 2**30, "the covariance's number of entries", "ask for it in blocks")
        return by_rows(_covariance, self, first, second, size=len(self._unit))

    @property
    def prior_covariance(self) -> Covariance | tuple[Covariance, ...]:
        """The fitted covariance function in the caller's units, or one for each of several outputs."""
        scales = self._posteriors.scale.reshape(-1) * self._unit**2
        shared = len(self._inflations) == 1

        def of(output: int) -> Covariance:
            own = jax.tree.map(lambda leaf: leaf[0 if shared else output], self._posteriors.prior.covariance)
            return scaled(in_user_units(own, to_device(self._layout.scales(self._columns))), scales[output])

        return tuple(map(of, range(len(scales)))) if self._several else of(0)

    @property
    def output_correlation(self) -> jax.Array:
        """The `(k, k)` correlation of the outputs of one run."""
        if self._mixing is None:
            return to_device(np.eye(len(self._unit)))
        return _mixing.correlation(self._mixing)

    def leave_one_out(self) -> _sequential.LeftOut:
        """For each distinct site `x`, the mean `y` of its runs, and the `mean` and `variance` that the other
        sites predict for it. Hyperparameters stay as fitted."""
        return _sequential.leave_one_out(self)

    def update(self, x_new: Numbers, y_new: Numbers, *, noise: "Numbers | None" = None) -> "GaussianProcess":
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
    white: jax.Array | None = None
    """For each factorisation, the normal numbers that draw a varying noise."""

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
            lambda path: path(model._features(points)), self.paths
        )
        parts = (model._noises, self.white, model._posteriors.scale)
        noise = _gathered(
            lambda noise, white, scale: jnp.outer(noise(model._features(points), white), scale), *parts
        )
        deviation = self.size * unit * safe.sqrt(noise)
        law = Scaled(model._shaped(location), model._shaped(deviation))
        return LogNormal(law) if self._logarithmic else law

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        scores = self.process._shaped(self.process._scores(key, (num, len(points))))
        return jax.vmap(whole_law(self, points, points.shape[:1]).at_score)(scores)


def _gathered(function: Callable[..., T], *parts: PyTree) -> T:
    """`function` of each factorisation's entry in `parts`, with the outputs gathered on the last axis."""
    if len(jax.tree.leaves(parts)[0]) == 1:
        return function(*jax.tree.map(lambda leaf: leaf[0], parts))
    found = map_together(lambda part: function(*part), parts, most=16)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0], 0, -1), found)


@kernel("num")
def _sample_whole(model: GaussianProcess, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
    return model._sample_whole(key, points, num)


@kernel()
def _covariance(model: GaussianProcess, points: jax.Array, others: jax.Array) -> jax.Array:
    def one(posterior: Solver, _: Noise, inflation: jax.Array) -> jax.Array:
        relative = posterior.covariance(model._features(points), model._features(others))
        return relative[:, :, None] * (inflation * posterior.scale)[None, None, :]

    return model._shaped(model._each(one) * model._unit[None, None, :] ** 2)
