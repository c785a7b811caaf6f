"""The fields that `random_field` returns."""

import contextlib
import dataclasses
import math
from typing import TYPE_CHECKING, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_key
from jaxemu._inputs.columns import Columns
from jaxemu._methods.expansion import search
from jaxemu._methods.expansion.functions import Profile
from jaxemu._methods.expansion.interpolant import portable
from jaxemu._methods.expansion.kriging import Kriging, Measurements, factorised, krige, remaining
from jaxemu._methods.expansion.translated import TranslatedField
from jaxemu._model.field import RandomField
from jaxemu._model.latent_law import Law, StandardNormal, as_draws
from jaxemu._model.measurements import read_measurements
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._staging.padding import by_rows, small
from jaxemu._staging.tracing import Data, is_traced, to_device
from jaxemu._types import Key, Numbers, Shape
from jaxemu.covariance._base import Covariance
from jaxemu.domains._base import Domain
from jaxemu.domains._patches import region_of
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks

from . import _between
from ._neighbours import Sequence
from ._plan import Plan
from ._sampler import Sampler

if TYPE_CHECKING:
    from ._correlated import CorrelatedFields

# How many of the other points asked for each is kriged from.
_OTHERS = 16


def no_modes() -> NoReturn:
    raise InputError(
        "a field from random_field keeps all of its variance, and has no modes or eigenvalues; "
        "jaxemu.kl gives a truncated expansion that has them"
    )


@saved("stationary.field")
class GaussianField(RandomField):
    """A Gaussian field with the whole of its covariance, given any measurements.

    Means, variances and covariances are exact at any point. Draws are made at the nodes. Elsewhere `realize` kriges
    from the nodes and measurements around the point, and `sample` adds the variation that these leave open.
    """

    domain: Domain
    report: Report
    _columns: Columns
    _whole: Covariance
    _level: Profile
    _plan: Plan
    _data: Measurements | None
    # The rest follows from the above, and is not saved.
    _nodes: jax.Array
    _sampler: Sampler
    _kriging: Kriging | None
    _correction: _between.Correction | None

    @property
    def law(self) -> Law:  # pyright: ignore[reportIncompatibleVariableOverride]
        return StandardNormal(self._sampler.size)

    @property
    def eigenvalues(self) -> NoReturn:  # pyright: ignore[reportIncompatibleVariableOverride]
        """There are none: `kl` has them."""
        no_modes()

    def _modes(self, points: jax.Array) -> NoReturn:
        no_modes()

    @property
    def _is_normal(self) -> bool:
        return True

    @property
    def _block_size(self) -> int:
        return 2**16 if self._data is None else max(2**20 // len(self._data.gaps), 512)

    def _grid(self) -> tuple[jax.Array, Shape]:
        return self._nodes, region_of(self.domain).shape or ()

    def _locate(self, x: "Numbers | None", name: str = "x") -> tuple[jax.Array, Shape]:
        if x is None:
            return self._grid()
        # Points that are known stay so under jit, where a tree can then find their neighbours.
        traced = is_traced(x, self._columns, self._nodes, self.domain)
        with contextlib.nullcontext() if traced else jax.ensure_compile_time_eval():
            points = self._columns.read(x, name)
            if search.has_nugget(self._whole):
                points = search.snapped(region_of(self.domain), self._nodes, points)
        return points, points.shape[:1]

    def _mean(self, points: jax.Array) -> jax.Array:
        if (found := self._kriging) is None:
            return self._level(points)
        multiples = solve_triangular(found.whitened.factor, found.scores, lower=True, trans=1)
        return self._level(points) + self._whole._matrix(points, found.data.sites) @ multiples

    def _score_variance(self, points: jax.Array) -> jax.Array:
        return self._whole._diagonal(points)

    def _smooth_variance(self, points: jax.Array) -> jax.Array:
        prior = self._whole._diagonal(points)
        return prior if self._kriging is None else remaining(prior, self._kriging.whitened(points))

    def _covariance(self, first: jax.Array, second: jax.Array) -> jax.Array:
        prior = self._whole._matrix(first, second)
        if self._kriging is None:
            return prior
        return prior - self._kriging.whitened(first) @ self._kriging.whitened(second).T

    def _near(self, points: jax.Array) -> jax.Array:
        count = _between.NODES.get(points.shape[1], 64)
        return search.nearest(region_of(self.domain), self._nodes, points, count, self._plan.metric)

    def _surroundings(self, data: Measurements | None) -> _between.Surroundings:
        extent = _extent(self._columns, self._nodes)
        return _between.Surroundings(self._whole, self._nodes, extent, self._plan.metric, data)

    def _simulate(
        self, source: jax.Array, points: jax.Array, shape: Shape, key: jax.Array | None = None
    ) -> jax.Array:
        """The fields of latent vectors or seeds. With a `key`, points between the nodes get all their variance."""
        if points.shape[1] == self._nodes.shape[1]:
            rows = None if points is self._nodes else points
            return _at_nodes(self, source, rows, shape)
        given, near = self._surroundings(self._data), self._near(points)
        weights, variance = _between.interpolation(given, points, near)
        values = _at_points(self, source, points, near, weights)
        if key is None or (not is_traced(variance) and not jax.device_get(variance).any()):
            return values
        if is_traced(
            points, self._plan.metric
        ):  # Traced points cannot be ordered, so each varies on its own.
            noise = jax.random.normal(jax.random.fold_in(key, 2), values.shape, values.dtype)
            return values + safe.sqrt(variance)[None, :] * noise
        seeds = _seeds(key, len(source), 1)
        scaled = np.asarray(points, np.float64) @ np.asarray(self._plan.metric)
        # Repeats of the last point, such as padding, take its values, and so stay out of the order.
        last = np.flatnonzero((scaled != scaled[-1]).any(axis=1)).max(initial=-1) + 1
        sequence = Sequence.of(scaled[: last + 1], _OTHERS, size=len(scaled))
        own = jax.device_put(np.minimum(np.arange(len(scaled)), last).astype(np.int32))
        return _add_draws(values, _between.remainder(given, points, near, sequence), seeds, own)

    def _realize(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        return self._simulate(latent, points, points.shape[:1])

    def _decoded(self, latent: jax.Array, points: jax.Array, shape: Shape) -> jax.Array:
        return self._simulate(latent, points, shape)

    def _draw(self, key: jax.Array, points: jax.Array, num: int, shape: Shape) -> jax.Array:
        as_draws(num, len(self._nodes))
        return self._simulate(_seeds(key, num, 0), points, shape, key)

    def sample_latent(self, key: Key, *, num: int) -> jax.Array:
        """`(num, r)` standard normal vectors: those behind `sample` with this key."""
        return _latent(self._sampler, _seeds(as_key(key), as_draws(num, self._sampler.size), 0))

    def realize(self, latent: Numbers, x: "Numbers | None" = None) -> jax.Array:
        """The fields of `(num, r)` latent vectors, `(num, *shape)` or `(num, n)` at `x`; or of one `(r,)` vector."""
        return realized(self, self._read_latent(latent), x)

    def _read_latent(self, latent: Numbers) -> jax.Array:
        vectors, size = (
            latent if isinstance(latent, jax.Array) else as_array(latent, "latent"),
            self._sampler.size,
        )
        if vectors.ndim not in (1, 2) or vectors.shape[-1] != size:
            raise InputError(
                f"latent must have shape (num, {size}) or ({size},), but has {vectors.shape}"
                + "; fields on one grid share their latent vectors if they have the same padding="
                * bool(self._plan.period)
            )
        return to_device(vectors)

    def condition(self, x: Numbers, y: Numbers, noise: Numbers = 0.0) -> "GaussianField":
        """The field given measurements `y` at `x` with errors of variance `noise`, by kriging.

        `x` may lie anywhere, and NaN in `y` is left out. The result takes the same latent vectors.
        """
        return self._conditioned(*read_measurements(self, x, y, noise))

    def _conditioned(self, points: jax.Array, y: Data, noise: Data, missing: int) -> "GaussianField":
        new = _measured(self, points, to_device(y), to_device(noise))
        entries = {"route": self.report.route, "error": self.report.error, "missing": missing}
        found, report = krige(self._whole, new, self._data, self.report, **entries)
        return dataclasses.replace(self._kriged(found), report=report)

    def _kriged(self, found: Kriging) -> "GaussianField":
        correction = _between.correction(self._surroundings(None), found, self._near(found.data.sites))
        return dataclasses.replace(self, _data=found.data, _kriging=found, _correction=correction)

    def _portable(self) -> "GaussianField":
        level = portable(self._level, region_of(self.domain), "mean")
        return dataclasses.replace(
            self, _level=level, _nodes=None, _sampler=None, _kriging=None, _correction=None
        )

    def _restored(self) -> "GaussianField":
        region = region_of(self.domain)
        nodes = to_device(region.nodes)
        sampler = self._plan.build(self._whole, region, nodes, judge=False)[0]
        field = dataclasses.replace(self, _nodes=nodes, _sampler=sampler)
        if self._data is None:
            return field
        # The file may have been written in another precision, in which its sites were nodes.
        data = dataclasses.replace(self._data, sites=search.snapped(region, nodes, self._data.sites))
        return field._kriged(factorised(self._whole, data))


def realized(
    field: "GaussianField | MappedField | CorrelatedFields", latent: jax.Array, x: "Numbers | None"
) -> jax.Array:
    """The `_decoded` of `(num, r)` latent vectors, or of one `(r,)` vector."""
    (points, shape), rows = field._locate(x), latent.reshape(-1, latent.shape[-1])
    if x is None:
        fields = field._decoded(rows, points, shape)
    else:
        fields = by_rows(
            lambda given, points: given[0]._decoded(given[1], points, points.shape[:1]),
            (field, rows),
            points,
            size=len(rows) * math.prod(field._output_shape),
            axis=1,
            coarse=True,
        )
    return to_device(small(fields)[0]) if latent.ndim == 1 else fields


@kernel()
def _extent(columns: Columns, nodes: jax.Array) -> jax.Array:
    return search.extent(columns.coarse_origin, nodes)


@kernel("num", "stream")
def _seeds(key: jax.Array, num: int, stream: int) -> jax.Array:
    return jax.random.bits(jax.random.fold_in(key, stream), (num, 2), jnp.uint32)


@kernel()
def _latent(sampler: Sampler, seeds: jax.Array) -> jax.Array:
    return map_blocks(sampler.latent, seeds, size=sampler.together)


@kernel()
def _add_draws(values: jax.Array, sampler: Sampler, seeds: jax.Array, own: jax.Array) -> jax.Array:
    return values + map_blocks(sampler.draw, seeds, size=sampler.together)[:, own]


@kernel()
def _measured(field: GaussianField, points: jax.Array, y: jax.Array, noise: jax.Array) -> Measurements:
    return Measurements(points[:, : field._columns.dimension], y - field._level(points), noise)


def _of(sampler: Sampler, source: jax.Array) -> jax.Array:
    """The prior's `(b, nodes)` deviations for latent vectors or seeds."""
    return sampler.draw(source) if source.dtype == jnp.uint32 else sampler.apply(source)


def _corrected(field: GaussianField, draws: jax.Array, *, with_mean: bool) -> jax.Array:
    """`(b, nodes)` draws of the prior as deviations from the conditioned mean, or from the prior's."""
    found, correction = field._kriging, field._correction
    if found is None or correction is None:
        return draws
    multiples = correction.coefficients(found, draws)
    if with_mean:
        multiples -= solve_triangular(found.whitened.factor, found.scores, lower=True, trans=1)[:, None]

    def block(rows: jax.Array) -> jax.Array:
        return multiples.T @ field._whole._matrix(rows, found.data.sites).T

    return draws - map_blocks(block, field._nodes, size=field._block_size, axis=1)


@kernel("shape")
def _at_nodes(field: GaussianField, source: jax.Array, rows: jax.Array | None, shape: Shape) -> jax.Array:
    """At all the nodes, or at `rows` of them."""
    draws = map_blocks(lambda part: _of(field._sampler, part), source, size=field._sampler.together)
    values = (
        _corrected(field, draws, with_mean=True) + map_blocks(field._level, field._nodes, size=2**24)[None, :]
    )
    return (values if rows is None else values[:, _between.whole(rows[:, -1])]).reshape(len(source), *shape)


@kernel()
def _at_points(
    field: GaussianField, source: jax.Array, points: jax.Array, near: jax.Array, weights: jax.Array
) -> jax.Array:
    def block(part: jax.Array) -> jax.Array:
        draws = map_blocks(lambda some: _of(field._sampler, some), part, size=field._sampler.together)
        return _between.weighted(_corrected(field, draws, with_mean=False), near, weights)

    deviations = map_blocks(block, source, size=max(2**25 // len(field._nodes), 1))
    return deviations + map_blocks(field._mean, points, size=field._block_size)[None, :]


@saved("stationary.mapped")
class MappedField(TranslatedField):
    """A pointwise increasing map of a `GaussianField`, which gives it another marginal law."""

    def _modes(self, points: jax.Array) -> NoReturn:
        no_modes()

    def _draw(self, key: jax.Array, points: jax.Array, num: int, shape: Shape) -> jax.Array:
        return _mapped(self, points, self._gaussian._draw(key, points, num, shape))

    def _decoded(self, latent: jax.Array, points: jax.Array, shape: Shape) -> jax.Array:
        return _mapped(self, points, self._gaussian._decoded(latent, points, shape))

    def sample_latent(self, key: Key, *, num: int) -> jax.Array:
        """`(num, r)` standard normal vectors: those behind `sample` with this key."""
        return self._gaussian.sample_latent(key, num=num)

    def realize(self, latent: Numbers, x: "Numbers | None" = None) -> jax.Array:
        """The fields of `(num, r)` latent vectors, `(num, *shape)` or `(num, n)` at `x`; or of one `(r,)` vector."""
        return realized(self, self._gaussian._read_latent(latent), x)


@kernel()
def _mapped(field: MappedField, points: jax.Array, values: jax.Array) -> jax.Array:
    return field._values(points, values.reshape(-1, len(points))).reshape(values.shape)
