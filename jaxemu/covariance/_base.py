"""What every covariance offers, sums and products, and the wrapper of a caller's own function.

A method calls `as_covariance(k, dimension)` once, and then, under `jit` or not, `_matrix`, `_diagonal`,
`_pairs` and `_factors`. These take JAX arrays of the working type, in the covariance's own units.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array, as_points
from jaxemu._saved import saved
from jaxemu._staging.function import Function
from jaxemu._staging.tracing import is_traced, to_device
from jaxemu._types import Numbers
from jaxemu_kernels.staging import kernel, map_blocks

MAX_MATRIX_ENTRIES = 2**31


class Covariance(eqx.Module):
    """A covariance function `k(a, b)` of two points, each `(d,)` or a number.

    >>> import jaxemu as je
    >>> k = je.covariance.Gaussian(1.0) + 0.5 * je.covariance.Matern([1.0, 2.0])
    >>> float(k([0.0, 0.0], [0.0, 0.0]))
    1.5
    >>> k.matrix([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]).shape
    (3, 3)
    """

    @abc.abstractmethod
    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The covariance of points `(..., d)` of equal rank, whose leading axes broadcast."""

    @abc.abstractmethod
    def _bound(self, dimension: int) -> "Covariance":
        """This covariance, checked against the number of inputs and ready to be an argument of `jit`."""

    @property
    def _is_stationary(self) -> bool:
        """Whether it is built of this package's classes alone, and so depends only on `a - b` and holds no code."""
        return False

    def _factors(self, dimension: int) -> "list[Covariance] | None":
        """Covariances of one input each whose product this is, or `None` if it is not separable."""
        return [self] if dimension == 1 else None

    def _matrix(self, x: jax.Array, x2: jax.Array) -> jax.Array:
        """`(n, m)` for `(n, d)` and `(m, d)` points. Working memory is bounded, in the backward pass too."""
        size = max(2**22 // max(x2.size, 1), 8)
        return map_blocks(lambda rows: self._pairs(rows[:, None, :], x2[None, :, :]), x, size=size)

    def _diagonal(self, x: jax.Array) -> jax.Array:
        """`(n,)` variances at `(n, d)` points."""
        return self._pairs(x, x)

    def __call__(self, a: Numbers, b: Numbers) -> jax.Array:
        """The covariance of two points."""
        first, second = as_array(a, "a"), as_array(b, "b")
        if first.ndim > 1 or second.ndim > 1 or first.size != second.size or first.size == 0:
            raise InputError(
                f"a and b must be two points of shape (d,), but have shapes {first.shape} and "
                f"{second.shape}; for many points use .matrix(x, x2)"
            )
        return _at_pair(self._bound(first.size), to_device(first.reshape(-1)), to_device(second.reshape(-1)))

    def matrix(self, x: Numbers, x2: "Numbers | None" = None) -> jax.Array:
        """The `(n, m)` covariances of the points `x`, `(n, d)`, with `x2`, `(m, d)`, or with themselves."""
        first = as_points(x)[0]
        second = first if x2 is None else as_points(x2, "x2")[0]
        if first.shape[1] != second.shape[1]:
            raise InputError(f"x has {first.shape[1]} columns but x2 has {second.shape[1]}; they must agree")
        check_limit(len(first) * len(second), MAX_MATRIX_ENTRIES, "the matrix's size", "build it in blocks")
        return _at_all_pairs(self._bound(first.shape[1]), to_device(first), to_device(second))

    def rotated(self, degrees: Numbers) -> "Covariance":
        """This covariance with its first axis turned anticlockwise from x, by an angle in degrees.

        In 3-D one angle turns it about z. Three turn it about z, then about its own second axis, and then about
        its own first axis, each by the right-hand rule: a positive second angle makes the first axis dip.

        >>> import jaxemu as je
        >>> layers = je.covariance.Exponential([10.0, 1.0]).rotated(90)
        >>> round(float(layers([0.0, 0.0], [0.0, 10.0])), 4)
        0.3679
        """
        angles = as_array(degrees, "degrees")
        if angles.shape not in ((), (1,), (3,)):
            raise InputError(f"degrees must be one angle, or three in 3-D, but has shape {angles.shape}")
        return Rotated(self, to_device(angles))

    def __add__(self, other: object) -> "Covariance":
        return Sum(self, _operand(other))

    def __radd__(self, other: object) -> "Covariance":
        return self if type(other) is int and other == 0 else Sum(_operand(other), self)

    def __mul__(self, other: object) -> "Covariance":
        return Product(self, _operand(other))

    def __rmul__(self, other: object) -> "Covariance":
        return Product(_operand(other), self)

    __array_ufunc__ = None  # A NumPy number on the left then defers to `__rmul__`.


@kernel()
def _at_pair(covariance: Covariance, a: jax.Array, b: jax.Array) -> jax.Array:
    return covariance._pairs(a, b)


@kernel()
def _at_all_pairs(covariance: Covariance, x: jax.Array, x2: jax.Array) -> jax.Array:
    return covariance._matrix(x, x2)


def positive(value: Numbers, name: str, *, rank: int) -> jax.Array:
    """A covariance's parameter: a positive number or, if `rank` is 1, one an input."""
    array = as_array(value, name)
    if array.ndim > rank or array.size == 0:
        wanted = "a number, or a list of one number an input" if rank else "a number"
        raise InputError(f"{name} must be {wanted}, but has shape {array.shape}")
    if isinstance(array, np.ndarray) and (array <= 0).any():
        raise InputError(f"{name} must be positive, but is {array}; no covariance is positive definite so")
    return to_device(array)


@saved("covariance.constant")
class Constant(Covariance):
    """The same covariance for every pair of points."""

    variance: jax.Array

    @property
    def _is_stationary(self) -> bool:
        return True

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.variance, jnp.broadcast_shapes(a.shape[:-1], b.shape[:-1]))

    def _bound(self, dimension: int) -> Covariance:
        return self

    def _factors(self, dimension: int) -> list[Covariance]:
        return [self, *[Constant(to_device(1.0))] * (dimension - 1)]


@saved("covariance.sum")
class Sum(Covariance):
    """`first + second`."""

    first: Covariance
    second: Covariance

    @property
    def _is_stationary(self) -> bool:
        return self.first._is_stationary and self.second._is_stationary

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return self.first._pairs(a, b) + self.second._pairs(a, b)

    def _bound(self, dimension: int) -> Covariance:
        return Sum(self.first._bound(dimension), self.second._bound(dimension))

    def __repr__(self) -> str:
        return f"({self.first!r} + {self.second!r})"


@saved("covariance.product")
class Product(Covariance):
    """`first * second`."""

    first: Covariance
    second: Covariance

    @property
    def _is_stationary(self) -> bool:
        return self.first._is_stationary and self.second._is_stationary

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return self.first._pairs(a, b) * self.second._pairs(a, b)

    def _bound(self, dimension: int) -> Covariance:
        return Product(self.first._bound(dimension), self.second._bound(dimension))

    def _factors(self, dimension: int) -> list[Covariance] | None:
        first, second = self.first._factors(dimension), self.second._factors(dimension)
        if first is None or second is None:
            return None
        return [Product(*pair) for pair in zip(first, second, strict=True)]


@saved("covariance.rotated")
class Rotated(Covariance):
    """`covariance` along axes that are turned by `degrees`: one angle, or three in 3-D."""

    covariance: Covariance
    degrees: jax.Array

    @property
    def _is_stationary(self) -> bool:
        return self.covariance._is_stationary

    def _along_axes(self, points: jax.Array) -> jax.Array:
        """The coordinates of `(..., d)` points along the turned axes."""
        parts = [points[..., i] for i in range(points.shape[-1])]
        for angle, (i, j) in zip(
            jnp.radians(self.degrees.reshape(-1)), ((0, 1), (2, 0), (1, 2)), strict=False
        ):
            cos, sin = jnp.cos(angle), jnp.sin(angle)
            parts[i], parts[j] = cos * parts[i] + sin * parts[j], cos * parts[j] - sin * parts[i]
        return jnp.stack(parts, axis=-1)

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        if not self._is_stationary:
            return self.covariance._pairs(self._along_axes(a), self._along_axes(b))
        gaps = self._along_axes(a - b)  # Turning the difference keeps its digits, and keeps a zero exact.
        return self.covariance._pairs(gaps, jnp.zeros_like(gaps))

    def _bound(self, dimension: int) -> Covariance:
        if dimension not in (2, 3) or (dimension, self.degrees.size) == (2, 3):
            raise InputError(
                f"covariance is rotated by {self.degrees.size} angle(s) but the points have {dimension} input(s); "
                "a rotation takes one angle in 2-D, and one or three in 3-D"
            )
        return Rotated(self.covariance._bound(dimension), self.degrees)

    def __repr__(self) -> str:
        return f"{self.covariance!r}.rotated({shown(self.degrees)})"


def shown(value: object) -> str:
    """A parameter as a covariance prints it."""
    if isinstance(value, jax.Array) and not is_traced(value):
        return np.array2string(np.asarray(value), separator=", ", formatter={"all": "{:.4g}".format})  # pyright: ignore[reportArgumentType]
    return repr(value)


@dataclasses.dataclass(frozen=True)
class _Source:
    """A callable, compared by identity: one that holds arrays has no hash."""

    identity: int
    function: Callable[..., Any] = dataclasses.field(compare=False)


class Custom(Covariance):
    """A caller's function, traced once the number of inputs is known."""

    _source: _Source = eqx.field(static=True)
    _traced: Function | None = None

    def _function(self, dimension: int) -> Function:
        if self._traced is not None and self._traced.dimension == dimension:
            return self._traced
        return Function(self._source.function, "covariance", points=2, dimension=dimension)

    def _bound(self, dimension: int) -> Covariance:
        return Custom(self._source, self._function(dimension))

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return self._function(a.shape[-1])._pairs(a, b)

    def _portable(self) -> NoReturn:
        raise InputError(
            "model holds a covariance that is a Python function, which is code and cannot be saved; "
            "build it from the classes of jaxemu.covariance"
        )


def _operand(value: Any) -> Covariance:
    if isinstance(value, Covariance):
        return value
    return (
        Custom(_Source(id(value), value))
        if callable(value)
        else Constant(positive(value, "a covariance's factor", rank=0))
    )


def as_covariance(covariance: object, dimension: int) -> Covariance:
    """Check a caller's covariance, a module or any function `k(a, b)`, for points of `dimension` inputs."""
    if isinstance(covariance, type) or not callable(covariance):
        raise InputError(
            "covariance must be a function of two points, such as jaxemu.covariance.Matern(lengthscale=1.0), "
            f"not {covariance!r}"
        )
    return _operand(covariance)._bound(dimension)
