"""Several properties of one material, such as cohesion and friction, whose fields are cross-correlated."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import Names, as_array, as_key, column_names
from jaxemu._inputs.columns import Columns, find_column
from jaxemu._methods.expansion.marginals import Quantiles
from jaxemu._model.emulator import Emulator
from jaxemu._model.latent_law import as_draws
from jaxemu._model.predictive import Predictive, Scaled, Side
from jaxemu._model.report import Check, Report, judged
from jaxemu._saved import saved
from jaxemu._staging.tracing import float_type, is_traced, on_host, to_device
from jaxemu._types import Key, Numbers, Shape
from jaxemu.domains._base import Domain
from jaxemu_kernels import safe
from jaxemu_kernels.linalg import conditioning
from jaxemu_kernels.staging import kernel, map_blocks

from ._field import GaussianField, realized

MAX_SITES_TIMES_PROPERTIES = 4096


@saved("stationary.cokriging")
class Cokriging(eqx.Module):
    """The measured scores, and the law that they give to every property's whitened scores at the sites.

    Given all the properties at all the sites, each is kriged from its own values alone. What is missing or noisy
    is therefore drawn first, as `shift + root @ normal`; `shift` is `(k, m)` and `root` is `(k, m, k m)`.
    """

    points: jax.Array
    properties: jax.Array
    """`(p, k)`, one-hot."""
    scores: jax.Array
    noise: jax.Array
    shift: jax.Array
    root: jax.Array


@saved("stationary.correlated")
class CorrelatedFields(Emulator):
    """Fields of several properties. Results have the properties on their last axis, in the order of `names`."""

    names: tuple[str, ...] = eqx.field(static=True)
    report: Report
    _unit: GaussianField
    """Of unit variance, and zero at the sites of any measurements."""
    _mixing: jax.Array
    _marginals: tuple[Quantiles, ...]
    _cokriging: Cokriging | None

    @property
    def domain(self) -> Domain:
        """Where the fields live."""
        return self._unit.domain

    @property
    def _columns(self) -> Columns:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._unit._columns

    @property
    def _output_shape(self) -> Shape:
        return (len(self.names),)

    @property
    def _output_names(self) -> Names:
        return self.names

    @property
    def _block_size(self) -> int:
        return 512

    def _grid(self) -> tuple[jax.Array, Shape]:
        return self._unit._grid()

    def _locate(self, x: "Numbers | None", name: str = "x") -> tuple[jax.Array, Shape]:
        return self._unit._locate(x, name)

    def _scores(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The `(n, k)` means and `(n, k, k)` covariances of the normal scores."""
        covariance = (
            self._unit._smooth_variance(points)[:, None, None] * (self._mixing @ self._mixing.T)[None]
        )
        if (given := self._cokriging) is None or self._unit._kriging is None:
            return jnp.zeros(covariance.shape[:2], points.dtype), covariance
        whitened = self._unit._kriging.whitened(points)
        loadings = jnp.einsum("nm,kmr->nkr", whitened, given.root)
        return whitened @ given.shift.T, covariance + loadings @ loadings.swapaxes(1, 2)

    def _predictive(self, points: jax.Array) -> "_SideBySide":
        mean, covariance = self._scores(points)
        scores = [Scaled(mean[:, i], safe.sqrt(covariance[:, i, i])) for i in range(len(self.names))]
        return _SideBySide(
            tuple(law.law(points, own) for law, own in zip(self._marginals, scores, strict=True))
        )

    def _log_prob(self, points: jax.Array, values: jax.Array) -> jax.Array:
        mean, covariance = self._scores(points)
        sd = safe.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
        scores = jnp.stack(
            [law.score(points, values[..., i]) for i, law in enumerate(self._marginals)], axis=-1
        )
        z = safe.divide(scores - mean[None], sd[None]).transpose(1, 2, 0)
        factor, _ = conditioning.stable_cholesky(safe.divide(covariance, sd[:, :, None] * sd[:, None, :]))
        copula = (z**2 - solve_triangular(factor, z, lower=True) ** 2).sum(axis=1).T / 2
        volume = jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
        return super()._log_prob(points, values) + copula - volume[None]

    def _at_sites(self, key: jax.Array, num: int) -> jax.Array:
        size = 0 if self._cokriging is None else self._cokriging.shift.size
        return jax.random.normal(jax.random.fold_in(key, 3), (num, size), float_type())

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        return self._draw(key, points, num, points.shape[:1])

    def _draw(self, key: jax.Array, points: jax.Array, num: int, shape: Shape) -> jax.Array:
        fields = self._unit._draw(key, points, num * len(self.names), points.shape[:1])
        return _mixed(self, points, fields, self._at_sites(key, num), shape)

    @property
    def _draws_extend(self) -> bool:
        return True

    def _decoded(self, latent: jax.Array, points: jax.Array, shape: Shape) -> jax.Array:
        own, count = self._unit.law.dimension, len(self.names)
        fields = self._unit._realize(points, latent[:, : own * count].reshape(-1, own))
        return _mixed(self, points, fields, latent[:, own * count :], shape)

    def sample(self, key: Key, x: "Numbers | None" = None, *, num: int) -> jax.Array:
        """`(num, *shape, k)` joint draws, or `(num, n, k)` at `x`."""
        return super().sample(key, x, num=num)

    def sample_latent(self, key: Key, *, num: int) -> jax.Array:
        """`(num, r)` standard normal vectors: those behind `sample` with this key. Measurements lengthen them."""
        count = as_draws(num, len(self.names))
        fields = self._unit.sample_latent(key, num=count * len(self.names))
        return jnp.hstack([fields.reshape(count, -1), self._at_sites(as_key(key), count)])

    def realize(self, latent: Numbers, x: "Numbers | None" = None) -> jax.Array:
        """The fields of `(num, r)` latent vectors, or of one `(r,)` vector."""
        vectors, own, count = to_device(as_array(latent, "latent")), self._unit.law.dimension, len(self.names)
        size = own * count + (0 if self._cokriging is None else self._cokriging.shift.size)
        if vectors.ndim not in (1, 2) or vectors.shape[-1] != size:
            raise InputError(f"latent must have shape (num, {size}) or ({size},), but has {vectors.shape}")
        return realized(self, vectors, x)

    def condition(
        self, x: Numbers, y: "Numbers | Mapping[str, Numbers]", noise: Numbers = 0.0
    ) -> "CorrelatedFields":
        """The fields given measurements at `x`, by cokriging: a measurement of one property informs all.

        `y` is `(n, k)` with NaN for what was not measured, or a frame or a dict of some properties by name. `noise`
        is the errors' variance: a number, one a property, or `(n, k)`. It is carried to the scores to first order.
        """
        points = self._locate(x)[0][:, : self._columns.dimension]
        values, variances = self._read(y, noise, len(points))
        rows, columns = np.nonzero(
            ~np.isnan(values) if isinstance(values, np.ndarray) else np.ones(values.shape)
        )
        if not len(rows):
            raise InputError("y holds only NaN; give at least one measurement")
        sites = points[np.unique(rows)]
        size = (len(sites) + (0 if self._unit._data is None else len(self._unit._data.gaps))) * len(
            self.names
        )
        check_limit(
            size, MAX_SITES_TIMES_PROPERTIES, "sites times properties", "average those that lie close"
        )
        unit = self._unit._conditioned(sites, np.zeros(len(sites)), np.zeros(len(sites)), 0)
        new = points[rows], np.eye(len(self.names))[columns], values[rows, columns], variances[rows, columns]
        given, *numbers = _cokrige(dataclasses.replace(self, _unit=unit), *map(to_device, new))
        inside, misfit, surprise = on_host(numbers)
        if not is_traced(inside) and not inside.all():
            raise InputError(
                f"y has a value that the law of {self.names[columns[inside.argmin()]]!r} cannot take, in row "
                f"{rows[inside.argmin()]}; check its sign and units"
            )
        honoured = misfit <= (1e-4 if misfit.dtype == np.float64 else 2e-2)
        checks = [
            Check(
                honoured,
                "the fields cannot pass through all the exact measurements; allow for errors with noise=",
            ),
            Check(
                (surprise <= 5) | ~honoured,
                "the measurements vary far more than the laws and the covariance allow; check both, and the units",
            ),
        ]
        entries = {
            "properties": self.names,
            "measurements": len(given.scores),
            "misfit": misfit,
            "surprise": surprise,
        }
        report = judged("Conditioned correlated fields", checks, self.report, **entries)
        return dataclasses.replace(self, report=report, _unit=unit, _cokriging=given)

    def _read(self, y: Any, noise: Numbers, count: int) -> tuple[Any, Any]:
        """The `(count, k)` values and error variances."""
        shape = (count, len(self.names))
        if isinstance(y, Mapping) or (column_names(y) and hasattr(y, "columns")):
            named = {find_column(self.names, str(name), "the field"): column for name, column in y.items()}
            y = [as_array(named.get(i, [np.nan] * count), "y", missing=True) for i in range(shape[1])]
            if any(column.shape != (count,) for column in y):
                raise InputError(
                    f"y must have {count} values of each property that it names, one a point of x"
                )
            y = (jnp if is_traced(y) else np).stack(y, axis=1)
        values, variances = as_array(y, "y", missing=True), as_array(noise, "noise")
        if values.shape != shape or variances.shape not in ((), shape[1:], shape):
            raise InputError(
                f"y must have shape {shape}, and noise that shape, {shape[1:]} or none, but they have {values.shape} "
                f"and {variances.shape}"
            )
        if isinstance(variances, np.ndarray) and variances.min() < 0:
            raise InputError(f"noise is a variance and cannot be negative, but is {variances.min():g}")
        return values, (jnp if is_traced(variances) else np).broadcast_to(variances, shape)


class _SideBySide(Predictive):
    """Laws of one batch shape, on a new last axis."""

    laws: tuple[Predictive, ...]

    def _each(self, method: str, *arguments: jax.Array | float) -> jax.Array:
        def part(value: Any, i: int) -> Any:
            return value[..., i % value.shape[-1]] if jnp.ndim(value) else value

        results = [getattr(law, method)(*(part(a, i) for a in arguments)) for i, law in enumerate(self.laws)]
        return jnp.stack(results, axis=-1)

    def mean(self) -> jax.Array:
        return self._each("mean")

    def variance(self) -> jax.Array:
        return self._each("variance")

    def log_density(self, y: jax.Array) -> jax.Array:
        return self._each("log_density", y)

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        return self._each("tail", y, side)

    def at_score(self, z: jax.Array) -> jax.Array:
        return self._each("at_score", z)


@kernel("shape")
def _mixed(
    model: CorrelatedFields, points: jax.Array, fields: jax.Array, normals: jax.Array, shape: Shape
) -> jax.Array:
    """`(num, *shape, k)` values from `(num * k, n)` independent fields and `(num, k * m)` normal numbers."""
    scores = jnp.einsum("ij,bjn->bin", model._mixing, fields.reshape(len(normals), len(model.names), -1))
    if (given := model._cokriging) is not None and (found := model._unit._kriging) is not None:
        at_sites = given.shift[None] + jnp.einsum("kmr,br->bkm", given.root, normals)
        scores += map_blocks(lambda rows: at_sites @ found.whitened(rows).T, points, size=2048, axis=2)
    values = [law.value(points, scores[:, i]) for i, law in enumerate(model._marginals)]
    return jnp.stack(values, axis=-1).reshape(len(normals), *shape, len(values))


@kernel()
def _cokrige(
    model: CorrelatedFields, points: jax.Array, properties: jax.Array, y: jax.Array, noise: jax.Array
) -> tuple[Cokriging, jax.Array, jax.Array, jax.Array]:
    def standardise(y: jax.Array) -> jax.Array:
        return (jnp.stack([law.score(points, y) for law in model._marginals], axis=1) * properties).sum(
            axis=1
        )

    scores, slopes = jax.jvp(standardise, (y,), (jnp.ones_like(y),))
    inside = jnp.abs(scores) < properties @ jnp.stack([law.reach for law in model._marginals])
    data = points, properties, scores, noise * slopes**2
    if (old := model._cokriging) is not None:
        data = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), data, (old.points, old.properties, old.scores, old.noise)
        )
    (points, properties, scores, noise), found = data, model._unit._kriging
    assert found is not None
    loadings = ((properties @ model._mixing)[:, :, None] * found.whitened(points)[:, None, :]).reshape(
        len(points), -1
    )
    shift, left, right = conditioning.update(
        loadings, scores, jnp.sqrt(noise + float(jnp.finfo(y.dtype).eps) ** 1.2)
    )
    misfit = jnp.where(noise == 0, jnp.abs(loadings @ shift - scores), 0).max()
    count, root = len(model.names), jnp.eye(len(shift), dtype=y.dtype) - left @ right
    root = jnp.tensordot(model._mixing, root.reshape(count, -1, len(shift)), 1)
    given = Cokriging(points, properties, scores, noise, model._mixing @ shift.reshape(count, -1), root)
    return given, inside, *jax.lax.stop_gradient((misfit, jnp.sqrt(shift @ shift / len(scores))))
