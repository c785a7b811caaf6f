"""A caller's covariance and mean as functions of a region's own points, and the checks on them."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array
from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced, to_device
from jaxemu.covariance._base import Covariance, as_covariance
from jaxemu.domains._region import Region
from jaxemu_kernels.geometry import scattered
from jaxemu_kernels.staging import kernel, map_blocks, precise

Profile = Callable[[jax.Array], jax.Array]
"""A module that maps `(n, d)` points to `(n, ...)` values."""


T = TypeVar("T")


def known(tree: T) -> T | None:
    """`tree` with its values, which are known under `grad` too, or `None` under `jit` and `vmap`."""
    values = jax.tree.map(lambda a: a.to_concrete_value() if isinstance(a, Tracer) else a, tree)
    return values if len(jax.tree.leaves(values)) == len(jax.tree.leaves(tree)) else None


@saved("kl.local-covariance")
class Local(Covariance):
    """A covariance of offsets from `origin`."""

    covariance: Covariance
    origin: jax.Array

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        a, b = (points[..., : len(self.origin)] for points in (a, b))
        if self.covariance._is_stationary:
            return self.covariance._pairs(a, b)
        origin = jnp.expand_dims(self.origin, range(a.ndim - 1))
        return _guarded(self.covariance, a + origin, b + origin)

    def _bound(self, dimension: int) -> Covariance:
        return self


@jax.custom_jvp
def _guarded(covariance: Covariance, a: jax.Array, b: jax.Array) -> jax.Array:
    return covariance._pairs(a, b)


@_guarded.defjvp
@precise
def _guarded_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
    # A function written with the norm of a - b has a NaN derivative where they are equal, so it is taken a
    # few roundings away.
    def apart(covariance: Covariance, a: jax.Array, b: jax.Array) -> jax.Array:
        step = 4 * float(jnp.finfo(b.dtype).eps) * jnp.maximum(jnp.abs(jax.lax.stop_gradient(b)), 1e-8)
        return covariance._pairs(a, b + jnp.where((a == b).all(axis=-1, keepdims=True), step, 0))

    return _guarded(*primals), jax.jvp(apart, primals, tangents)[1]


@saved("kl.diagonal")
class Diagonal(eqx.Module):
    """The variance of a covariance. A caller's mean function is held so too, as one that ignores a point."""

    covariance: Covariance

    def __call__(self, points: jax.Array) -> jax.Array:
        return self.covariance._diagonal(points)


@saved("kl.level")
class Level(eqx.Module):
    """The same value everywhere."""

    value: jax.Array

    def __call__(self, points: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.value, points.shape[:1])


def look_up(table: jax.Array, points: jax.Array) -> jax.Array:
    """The rows of `table` for points that carry their node's number."""
    return table[jnp.round(points[:, -1]).astype(jnp.int32)]


@saved("kl.nodal")
class Nodal(eqx.Module):
    """Values at the nodes, interpolated between them."""

    nodes: jax.Array
    values: jax.Array

    def __call__(self, points: jax.Array) -> jax.Array:
        if points.shape[1] > self.nodes.shape[1]:
            return look_up(self.values, points)
        size = max(2**22 // len(self.nodes), 8)
        return map_blocks(
            lambda rows: scattered.interpolate(self.nodes, self.values, rows), points, size=size
        )


def holds_code(tree: Any) -> bool:
    """Whether a caller's Python function is anywhere inside."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Local))
    return any(isinstance(part, Local) and not part.covariance._is_stationary for part in parts)


# One function gets one wrapper for as long as compiled code refers to it, so that it is compiled once.
_WRAPPERS: weakref.WeakValueDictionary[int, Callable[..., Any]] = weakref.WeakValueDictionary()


def as_mean(mean: Any, region: Region) -> Profile:
    """Check a mean: a number, a function of one point, or a value at each node."""
    if callable(mean):
        wrapper = _WRAPPERS.setdefault(id(mean), lambda a, _: mean(a))
        try:
            function = as_covariance(wrapper, region.dimension)
        except InputError as error:
            cause = str(error.__cause__).partition("\n")[0] if error.__cause__ else "it gave something else"
            raise InputError(
                f"mean must be a JAX function that maps one point, of shape ({region.dimension},), to one real "
                f"number; {cause}"
            ) from error
        return Diagonal(Local(function, to_device(region.origin)))
    values = as_array(mean, "mean")
    if values.ndim == 0:
        return Level(to_device(values))
    if region.nodes is None or values.shape not in (region.shape, region.nodes.shape[:1]):
        nodal = "" if region.nodes is None else f", a value at each of the {len(region.nodes)} nodes"
        raise InputError(
            f"mean must be a number{nodal} or a function of one point, but has shape {values.shape}"
        )
    return Nodal(to_device(region.nodes[:, :-1]), to_device(values.reshape(-1)))


@kernel()
def evaluate(profile: Profile, points: jax.Array) -> jax.Array:
    """A profile at any number of points."""
    return map_blocks(profile, points, size=4096)


@kernel()
def matrix_at(covariance: Covariance, points: jax.Array) -> jax.Array:
    """The covariances of points with each other."""
    return covariance._matrix(points, points)


def check_mean(mean: Profile, probes: Any, named: Any, *, positive: bool) -> None:
    """Refuse a mean that is not finite, or not `positive`, at one of the region's probes."""
    if isinstance(mean, Level | Nodal):
        values = mean.value if isinstance(mean, Level) else mean.values
    else:
        values = evaluate(mean, to_device(probes))
    if is_traced(values, named):
        return
    values = np.atleast_1d(jax.device_get(values))
    if (bad := ~np.isfinite(values) | (positive & (values <= 0))).any():
        wanted = "positive for a lognormal field, whose own mean it is" if positive else "finite"
        raise InputError(f"mean must be {wanted}, but is {values[bad.argmax()]:g} at {named[bad.argmax()]}")


def indefinite(lowest: Any, largest: Any) -> Any:
    """Whether a covariance's smallest eigenvalue is more negative than rounding explains."""
    return lowest < -(1e-8 if lowest.dtype == np.float64 else 1e-4) * abs(largest)


def not_positive_definite(lowest: Any, largest: Any) -> InputError:
    """The error for a covariance with these extreme eigenvalues."""
    return InputError(
        f"covariance is not positive definite on this domain: it has an eigenvalue of {lowest:.3g} beside a "
        f"largest of {largest:.3g}, so no random field has it; check its formula, or use jaxemu.covariance"
    )


def check_covariance(covariance: Local, probes: np.ndarray, named: np.ndarray) -> None:
    """Refuse a function that is not finite, symmetric and positive definite on some of the probes."""
    rng = np.random.default_rng(0)
    near = np.argsort(((probes - probes[len(probes) // 2])[:, : len(covariance.origin)] ** 2).sum(axis=1))[
        :64
    ]
    rows = np.resize(np.union1d(rng.permutation(len(probes))[:320], near), 384)
    matrix = jax.device_get(matrix_at(covariance, to_device(probes[rows])))
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"covariance is {matrix[i, j]} between {named[rows[i]]} and {named[rows[j]]}; it must be finite, "
            "also where the two points are equal"
        )
    if np.abs(matrix - matrix.T).max() > 1e3 * np.finfo(matrix.dtype).eps ** 0.85 * np.abs(matrix).max():
        raise InputError(
            "covariance is not symmetric, so it is not positive definite: k(a, b) must be k(b, a)"
        )
    values = np.linalg.eigvalsh(matrix.astype(np.float64)).astype(matrix.dtype) / len(matrix)
    if indefinite(values[0], values[-1]):
        raise not_positive_definite(values[0], values[-1])
