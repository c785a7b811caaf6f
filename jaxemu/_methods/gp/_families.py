"""Covariances as a fit sees them: on standardised inputs, with a vector of free parameters."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import InputError
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.replicates import resolution
from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced
from jaxemu.covariance import Covariance, Exponential, Gaussian, Matern, Nugget, PowerExponential, Spherical
from jaxemu.covariance._base import Constant, Product, Rotated, Sum
from jaxemu.covariance._stationary import Stationary
from jaxemu_kernels.gp import correlation, gram

from ._levels import Layout


class Family(NamedTuple):
    name: str
    nu: float
    separable: bool
    stretch: float
    """About how its best lengthscales compare with the first family's."""


# A saved model holds a position in this list, so new families go at its end.
FAMILIES = (
    Family("Matérn 5/2", 2.5, False, 1.0),
    Family("separable Matérn 5/2", 2.5, True, 1.0),
    Family("Gaussian", math.inf, False, 0.6),
    Family("separable Matérn 3/2", 1.5, True, 1.6),
)
GAUSSIAN = 2


@saved("gp.chosen")
class Chosen(Covariance):
    """One of `FAMILIES`. Which one is an array, so that the choice is traceable and compiles once."""

    lengthscale: jax.Array
    variance: jax.Array
    family: jax.Array

    def _switch(self, function: Callable[[float, bool], Any]) -> Any:
        branches = [lambda f=f: function(f.nu, f.separable) for f in FAMILIES]
        return lax.switch(jnp.round(self.family).astype(jnp.int32), branches)

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return self._switch(lambda nu, apart: Matern(self.lengthscale, self.variance, nu, apart)._pairs(a, b))

    def _diagonal(self, x: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.variance, x.shape[:1])

    def _matrix(self, x: jax.Array, x2: jax.Array) -> jax.Array:
        a, b = x / self.lengthscale[None, :], x2 / self.lengthscale[None, :]
        return self.variance * self._switch(lambda nu, separable: gram.smooth_matern(a, b, nu, separable))

    def _bound(self, dimension: int) -> Covariance:
        return self


@saved("gp.held")
class Held(Covariance):
    """A covariance in the caller's units whose parameters are not fitted, on standardised inputs."""

    covariance: Covariance
    columns: Columns

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        def restore(points: jax.Array) -> jax.Array:
            rows = points.reshape(-1, points.shape[-1])
            if self.covariance._is_stationary:  # The origin would only cost digits.
                return (rows * self.columns.scale[None, :]).reshape(points.shape)
            return jnp.asarray(self.columns.restore(rows)).reshape(points.shape)

        return self.covariance._pairs(restore(a), restore(b))

    def _bound(self, dimension: int) -> Covariance:
        return self


@saved("gp.turned")
class Turned(Covariance):
    """A rotated covariance on standardised inputs, whose axes must first be given back their proportions."""

    covariance: Covariance
    angles: jax.Array
    """In radians."""
    aspect: jax.Array
    """Each input's scale over the geometric mean of all, which is the unit of the inner lengthscales."""

    @property
    def in_degrees(self) -> Rotated:
        return Rotated(self.covariance, jnp.degrees(self.angles))

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        gaps = self.in_degrees._along_axes((a - b) * self.aspect.reshape((1,) * (a.ndim - 1) + (-1,)))
        return self.covariance._pairs(gaps, jnp.zeros_like(gaps))

    def _bound(self, dimension: int) -> Covariance:
        return self


@saved("gp.nugget")
class SiteNugget(Nugget):
    """A nugget on standardised inputs, where a point is a site if it is within rounding of it."""

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        distance = correlation.total([jnp.abs(a[..., i] - b[..., i]) for i in range(a.shape[-1])])
        return jnp.where(distance <= resolution(), self.variance, 0)


def _map(function: Callable[[Any], Covariance], covariance: Covariance) -> Covariance:
    """Apply `function` to each term and factor, and to a rotation after its parts."""
    if isinstance(covariance, Sum | Product):
        return type(covariance)(_map(function, covariance.first), _map(function, covariance.second))
    if isinstance(covariance, Turned):
        covariance = _with(covariance, covariance=_map(function, covariance.covariance))
    return function(covariance)


def _with(covariance: Any, /, **fields: Any) -> Any:
    return eqx.tree_at(lambda k: [getattr(k, name) for name in fields], covariance, list(fields.values()))


def standardised(covariance: Covariance, columns: Columns, fixed: bool) -> Covariance:
    """A caller's covariance on a process's features, with one lengthscale for each."""
    layout = Layout.of(columns)
    column = np.array(layout.column)

    def convert(part: Covariance, scale: jax.Array) -> Covariance:
        if isinstance(part, Nugget):
            return (
                SiteNugget(part.variance)
                if not fixed
                else Held(SiteNugget(part.variance), Columns.plain(len(column)))
            )
        if isinstance(part, Constant) and not fixed:
            return part
        if isinstance(part, Stationary) and not fixed:
            part = _with(part, lengthscale=part.lengthscale / scale)
            if not layout.categorical:
                return part
            part = jax.tree.map(
                lambda leaf: leaf[column] if leaf.size == len(scale) and leaf.ndim else leaf, part
            )
            if isinstance(part, Stationary) and not isinstance(part, Spherical):
                return _with(part, lengthscale=jnp.where(layout.indicators, 1, part.lengthscale))
        if layout.categorical:
            raise InputError(
                "x has a categorical column, which needs a lengthscale fitted for each level; leave covariance "
                "out, or give a Matern, Gaussian, Exponential or PowerExponential, unrotated and not fixed"
            )
        if isinstance(part, Rotated) and part._is_stationary and not fixed:
            common = jnp.full_like(scale, jnp.exp(jnp.log(scale).mean()))
            inner = _map(lambda inner: convert(inner, common), part.covariance)
            return Turned(inner, jnp.radians(part.degrees), scale / common)
        return Held(part, columns)

    return _map(lambda part: convert(part, columns.scale), covariance)


def in_user_units(covariance: Covariance, scale: jax.Array) -> Covariance:
    """The inverse of `standardised`, given the size of each feature's unit."""
    if isinstance(covariance, Sum | Product):
        return type(covariance)(
            in_user_units(covariance.first, scale), in_user_units(covariance.second, scale)
        )
    if isinstance(covariance, Turned):
        inner, degrees = (
            in_user_units(covariance.covariance, scale / covariance.aspect),
            covariance.in_degrees.degrees,
        )
        if len(scale) == 2 and isinstance(inner, Stationary) and not isinstance(inner, PowerExponential):
            degrees += 90 * jnp.argmax(inner.lengthscale).astype(degrees.dtype)  # The long axis comes first.
            inner = _with(inner, lengthscale=jnp.sort(inner.lengthscale)[::-1])
        return Rotated(inner, degrees % 180 if degrees.size == 1 else degrees)
    if isinstance(covariance, Chosen) and not is_traced(covariance.family):
        family = FAMILIES[round(float(covariance.family))]
        if math.isinf(family.nu):
            covariance = Gaussian(covariance.lengthscale * math.sqrt(2), covariance.variance)
        else:
            covariance = Matern(covariance.lengthscale, covariance.variance, family.nu, family.separable)
    if isinstance(covariance, Stationary | Chosen):
        return _with(covariance, lengthscale=covariance.lengthscale * scale)
    covariance = covariance.covariance if isinstance(covariance, Held) else covariance
    return Nugget(covariance.variance) if isinstance(covariance, SiteNugget) else covariance


def scaled(covariance: Covariance, factor: jax.Array) -> Covariance:
    """`factor` times a covariance, kept in its own class where that has a variance."""
    if isinstance(covariance, Stationary | Chosen | Constant | Nugget):
        return _with(covariance, variance=covariance.variance * factor)
    if isinstance(covariance, Held | Turned | Rotated):
        return _with(covariance, covariance=scaled(covariance.covariance, factor))
    if isinstance(covariance, Sum):
        return Sum(scaled(covariance.first, factor), scaled(covariance.second, factor))
    if isinstance(covariance, Product):
        return Product(scaled(covariance.first, factor), covariance.second)
    return Product(Constant(factor), covariance)


def describe(covariance: Covariance) -> str:
    """The family's name, for a report."""
    if isinstance(covariance, Product) and isinstance(covariance.first, Constant):
        return describe(covariance.second)
    if isinstance(covariance, Sum | Product):
        sign = "+" if isinstance(covariance, Sum) else "×"
        return f"({describe(covariance.first)} {sign} {describe(covariance.second)})"
    if isinstance(covariance, Held):
        return describe(covariance.covariance)
    if isinstance(covariance, Turned | Rotated):
        return f"rotated {describe(covariance.covariance)}"
    if isinstance(covariance, Nugget):
        return "nugget"
    name = f"Matérn {covariance.nu:g}" if isinstance(covariance, Matern) else type(covariance).__name__
    return f"separable {name}" if getattr(covariance, "separable", False) else name


def _free(part: Covariance) -> list[str]:
    if not isinstance(part, Stationary | Chosen | Constant | Nugget | Turned):
        return []
    return [name for name in ("lengthscale", "variance", "power", "angles") if hasattr(part, name)]


def pack(covariance: Covariance) -> tuple[list[jax.Array], np.ndarray]:
    """The free parameters on an unbounded scale, as vectors, and the name of each entry."""
    values, names = [], []

    def collect(part: Covariance) -> Covariance:
        for name in _free(part):
            value = getattr(part, name).reshape(-1)
            ratio = value / (2 - jnp.minimum(value, 1.99)) if name == "power" else value
            values.append(value if name == "angles" else jnp.log(ratio))
            names.extend([name] * value.size)
        return part

    _map(collect, covariance)
    return values, np.array(names, dtype=str)


def unpack(template: Covariance, position: jax.Array) -> Covariance:
    """`template` with the parameters that `position` starts with."""
    used = 0

    def fill(part: Covariance) -> Covariance:
        nonlocal used
        for name in _free(part):
            old = getattr(part, name)
            value = position[used : used + old.size].reshape(old.shape)
            if name != "angles":
                value = 2 * jax.nn.sigmoid(value) if name == "power" else jnp.exp(value)
            part = _with(part, **{name: value})
            used += old.size
        return part

    return _map(fill, template)


def as_matern(covariance: Covariance) -> tuple[float, bool, float] | None:
    """The order, the separability and the factor on the points that make it a Matérn function, if it is one."""
    if isinstance(covariance, Gaussian):
        return math.inf, False, math.sqrt(2)
    if isinstance(covariance, Exponential | Matern):
        return getattr(covariance, "nu", 0.5), covariance.separable, 1.0
    return None


def _closed_form(covariance: Covariance) -> tuple[float, bool, float] | None:
    """`as_matern`, if `gram` can compute that order."""
    form = as_matern(covariance)
    return form if form and (math.isinf(form[0]) or correlation.has_closed_form(form[0])) else None


def cross_matrix(covariance: Covariance, points: jax.Array, centres: jax.Array) -> jax.Array:
    """The covariances of standardised points with the sites, by the route whose gradient is cheapest."""
    if isinstance(covariance, Sum):
        return cross_matrix(covariance.first, points, centres) + cross_matrix(
            covariance.second, points, centres
        )
    if not (isinstance(covariance, Stationary) and (form := _closed_form(covariance)) and form[0] > 1):
        return covariance._matrix(points, centres)
    nu, separable, rate = form
    a, b = (x * (rate / covariance.lengthscale).reshape(1, -1) for x in (points, centres))
    return covariance.variance * gram.smooth_matern(a, b, nu, separable)


Pullback = Callable[[jax.Array], Callable[[Any], jax.Array]]


def matrix_and_pullback(covariance: Covariance, points: jax.Array) -> tuple[jax.Array, Pullback]:
    """K, and a map from weights W to a cheap function of a covariance with the gradient of sum(W * K)."""
    if isinstance(covariance, Sum):
        first, second = (matrix_and_pullback(part, points) for part in (covariance.first, covariance.second))

        def both(weights: jax.Array) -> Callable[[Sum], jax.Array]:
            by_first, by_second = first[1](weights), second[1](weights)
            return lambda k: by_first(k.first) + by_second(k.second)

        return first[0] + second[0], both
    if isinstance(covariance, PowerExponential):
        return _power_and_pullback(covariance, points)
    if isinstance(covariance, Chosen):
        switch, rate = covariance._switch, 1.0
    elif isinstance(covariance, Stationary) and (form := _closed_form(covariance)):
        switch, rate = (lambda function: function(*form[:2])), form[2]
    else:
        return covariance._matrix(points, points), lambda w: lambda k: (w * k._matrix(points, points)).sum()

    spaced = points * (rate / covariance.lengthscale)[None, :]
    value, shared = switch(lambda nu, separable: gram.matern(spaced, spaced, nu, separable))

    def pullback(weights: jax.Array) -> Callable[[Any], jax.Array]:
        weighted = weights * shared
        slopes = switch(lambda nu, separable: gram.matern_pullback(spaced, weighted, nu, separable))
        level = jnp.vdot(weights, value)
        return lambda k: covariance.variance * (slopes @ jnp.log(k.lengthscale)) + level * k.variance

    return covariance.variance * value, pullback


def _power_and_pullback(covariance: PowerExponential, points: jax.Array) -> tuple[jax.Array, Pullback]:
    matrix = covariance._matrix(points, points)
    powers = jnp.broadcast_to(covariance.power, points.shape[1:])

    def pullback(weights: jax.Array) -> Callable[[Any], jax.Array]:
        lengths, slopes = gram.power_pullback(
            points / covariance.lengthscale[None, :], weights * matrix, powers
        )
        level = jnp.vdot(weights, matrix)
        return lambda k: (
            lengths @ jnp.log(k.lengthscale) + (slopes * k.power).sum() + level * jnp.log(k.variance)
        )

    return matrix, pullback
