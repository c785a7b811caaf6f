"""A caller's function, pulled back to the unit cube and called in batches."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr

from jaxemu_kernels.staging import kernel, precise

from .._core.checks import float_type, is_traced, to_device
from .._core.errors import InputError

_BUFFER = 2**13


@dataclasses.dataclass(frozen=True)
class _Program:
    """Two are equal, and share compiled code, if one Python function gave both and they compute the same."""

    identity: int
    token: object
    function: Callable[..., Any] = dataclasses.field(compare=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    fixed: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)


def _outline(part: Any) -> Any:
    """A traced program as nested tuples. Its printed text would do, but takes as long as a small cross."""
    if hasattr(part, "eqns"):
        jaxpr, numbers = getattr(part, "jaxpr", part), {}

        def names(atoms: Any) -> tuple[Any, ...]:
            return tuple(
                (
                    a.aval,
                    np.asarray(a.val).tobytes() if hasattr(a, "val") else numbers.setdefault(a, len(numbers)),
                )
                for a in atoms
            )

        steps = [
            (e.primitive, names(e.invars + e.outvars), _outline(tuple(e.params.items()))) for e in jaxpr.eqns
        ]
        return names([*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars]), tuple(steps)
    if isinstance(part, tuple | list):
        return tuple(map(_outline, part))
    # Derivative rules and the like are made anew in each trace, and do not change the values.
    fresh = type(part).__eq__ is object.__eq__ and not isinstance(part, enum.Enum | type)
    return type(part) if fresh else part


@functools.lru_cache(maxsize=256)
def _token(outline: Any) -> object:
    """One object for equal outlines, which are then compared once a cross and not once a batch."""
    return object()


class Function(eqx.Module):
    """A scalar function of one or more points. The floating arrays that it closes over are its leaves."""

    _program: _Program = eqx.field(static=True)
    _constants: tuple[jax.Array, ...]

    def __init__(self, function: Any, name: str, *, points: int, dimension: int) -> None:
        wanted = f"{name} must be a JAX function of {points} point(s) of shape ({dimension},)"

        def scalar(*arguments: jax.Array) -> jax.Array:
            value = jnp.asarray(function(*arguments))
            if value.size != 1 or jnp.iscomplexobj(value):
                raise TypeError(f"{value.dtype} of shape {value.shape}")
            return value.reshape(()).astype(float_type())

        try:
            closed = jax.make_jaxpr(precise(scalar))(
                *[jax.ShapeDtypeStruct((dimension,), float_type())] * points
            )
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"{wanted} that returns one real number, written with jax.numpy and jnp.where for branches; "
                f"calling it gave: {str(error).partition(chr(10))[0]}"
            ) from error
        moving = [is_traced(c) or jnp.issubdtype(c.dtype, jnp.floating) for c in closed.consts]
        fixed = tuple(None if moves else c for c, moves in zip(closed.consts, moving, strict=True))
        outline = _outline(closed.jaxpr), tuple(map(id, fixed))
        self._program = _Program(id(function), _token(outline), function, closed.jaxpr, fixed)
        self._constants = tuple(to_device(c) for c, moves in zip(closed.consts, moving, strict=True) if moves)

    def _pairs(self, *points: jax.Array) -> jax.Array:
        """The values at points `(..., d)` whose leading axes broadcast, as a covariance gives them."""
        jaxpr, leaves = self._program.jaxpr, iter(self._constants)
        constants = [
            next(leaves).astype(variable.aval.dtype) if value is None else value
            for variable, value in zip(jaxpr.constvars, self._program.fixed, strict=True)
        ]
        signature = ",".join(["(d)"] * len(points)) + "->()"
        return jnp.vectorize(lambda *p: eval_jaxpr(jaxpr, constants, *p)[0], signature=signature)(*points)


class Stretch(eqx.Module):
    """The map of the unit cube onto a box, with the private methods of a `Nurbs` that a cross uses."""

    lower: jax.Array
    width: jax.Array
    _breaks: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def _points(self, u: jax.Array) -> jax.Array:
        return self.lower[None, :] + self.width[None, :] * u


class Pullback(eqx.Module):
    """`function` of `order` physical points as one of all their parameters (the paper's G)."""

    function: Any
    chart: Any
    order: int = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @property
    def breaks(self) -> tuple[tuple[float, ...], ...]:
        """Those of one point's directions."""
        return self.chart._breaks

    def __call__(self, u: jax.Array) -> jax.Array:
        """`(n,)` for `(n, order * m)` parameters."""
        places = self.chart._points(jnp.concatenate(jnp.split(u, self.order, axis=1)))
        return self.function._pairs(*jnp.split(places, self.order))

    def refuse(self, u: np.ndarray, value: float) -> InputError:
        """The error for a value that is not finite."""
        places = np.asarray(self.chart._points(to_device(u.reshape(self.order, -1))))
        return InputError(
            f"{self.name} returns {'NaN' if np.isnan(value) else 'an infinite value'} at "
            f"{' and '.join(np.array2string(p, precision=6, separator=', ') for p in places)}; "
            "it must be finite on the whole domain"
        )


class Sampler:
    """Calls a `Pullback` from the host through one compiled shape, checks its values and counts them."""

    def __init__(self, function: Pullback) -> None:
        self.function, self.evaluations = function, 0
        self._buffer = np.full((function.order * len(function.breaks), _BUFFER), 0.5, float_type())

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """`(n,)` for `(n, d)` points."""
        return self.table(np.zeros((1, 0)), u)[0]

    def table(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`(a, b)` values at the points that start with one of `a` rows and end with one of `b` columns."""
        values, split = np.empty((len(rows), len(columns))), rows.shape[1]
        width = min(len(columns), _BUFFER)
        for top in range(0, len(rows), _BUFFER // width):
            for left in range(0, len(columns), width):
                tile = values[top : top + _BUFFER // width, left : left + width]
                points = self._buffer[:, : tile.size].reshape(-1, *tile.shape)
                points[:split] = rows[top : top + len(tile)].T[:, :, None]
                points[split:] = columns[left : left + width].T[:, None, :]
                tile[:] = self._flush(tile.size).reshape(tile.shape)
        return values

    def _flush(self, count: int) -> np.ndarray:
        self.evaluations += count
        with jax.transfer_guard(
            "allow"
        ):  # These transfers are meant, and `device_put` would triple their cost.
            values = np.asarray(_first_values(self.function, self._buffer, np.int32(count)))
        finite = np.isfinite(values[:count])
        if not finite.all():
            raise self.function.refuse(self._buffer[:, finite.argmin()], values[finite.argmin()])
        return values[:count]


@kernel()
def _first_values(function: Pullback, buffer: Any, count: Any) -> jax.Array:
    """The values at the first `count` columns of `buffer`. A CPU works in blocks that fit its cache."""
    size = 512 if jax.default_backend() == "cpu" else _BUFFER

    def block(index: jax.Array, values: jax.Array) -> jax.Array:
        points = lax.dynamic_slice_in_dim(buffer, index * size, size, axis=1)
        return lax.dynamic_update_slice_in_dim(values, function(points.T), index * size, axis=0)

    return lax.fori_loop(0, (count + size - 1) // size, block, jnp.zeros(_BUFFER, buffer.dtype))
