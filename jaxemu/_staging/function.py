"""A caller's function as a pytree, so that it shares compiled code and may close over traced values."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr

from jaxemu._errors import InputError
from jaxemu_kernels.staging import precise

from . import programs
from .tracing import float_type, is_traced, to_device


@dataclasses.dataclass(frozen=True)
class _Program:
    """Two are equal, and share compiled code, if one Python function gave both and they compute the same."""

    identity: int
    token: object
    function: Callable[..., Any] = dataclasses.field(compare=False)
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    fixed: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)


def _outline(part: Any) -> Any:
    """A traced program as nested tuples. Its printed text would do, but takes as long as a small fit."""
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
    """One object for equal outlines, which are then compared once a fit and not once a kernel call."""
    return object()


class Function(eqx.Module):
    """A function of one or more points, scalar by default. The floating arrays that it closes over are its leaves."""

    _program: _Program = eqx.field(static=True)
    _constants: tuple[jax.Array, ...]

    def __init__(self, function: Any, name: str, *, points: int, dimension: int, scalar: bool = True) -> None:
        wanted = f"{name} must be a JAX function of {points} point(s) of shape ({dimension},)"

        def checked(*arguments: jax.Array) -> jax.Array:
            value = jnp.asarray(function(*arguments))
            if (scalar and value.size != 1) or not value.size or jnp.iscomplexobj(value):
                raise TypeError(f"{value.dtype} of shape {value.shape}")
            return value.reshape(() if value.size == 1 else value.shape).astype(float_type())

        try:
            closed = jax.make_jaxpr(precise(checked))(
                *[jax.ShapeDtypeStruct((dimension,), float_type())] * points
            )
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"{wanted} that returns one real number, written with jax.numpy and jnp.where for branches; "
                f"calling it gave: {str(error).partition(chr(10))[0]}"
            ) from error
        moving = [is_traced(c) or jnp.issubdtype(c.dtype, jnp.floating) for c in closed.consts]
        fixed = tuple(None if moves else c for c, moves in zip(closed.consts, moving, strict=True))
        inner = tuple(map(programs.as_bytes, programs.inner_constants(closed)))
        outline = _outline(closed.jaxpr), tuple(map(id, fixed)), inner
        self._program = _Program(id(function), _token(outline), function, closed.jaxpr, fixed)
        self._constants = tuple(to_device(c) for c, moves in zip(closed.consts, moving, strict=True) if moves)

    @property
    def dimension(self) -> int:
        return self._program.jaxpr.invars[0].aval.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one result."""
        return self._program.jaxpr.outvars[0].aval.shape

    def rows(self, points: jax.Array) -> jax.Array:
        """The results at `(n, d)` points."""
        return self._pairs(points)

    def _pairs(self, *points: jax.Array) -> jax.Array:
        """The values at points `(..., d)` whose leading axes broadcast, as a covariance gives them."""
        jaxpr, leaves = self._program.jaxpr, iter(self._constants)
        constants = [
            next(leaves).astype(variable.aval.dtype) if value is None else value
            for variable, value in zip(jaxpr.constvars, self._program.fixed, strict=True)
        ]
        signature = (
            ",".join(["(d)"] * len(points)) + f"->({','.join(f'k{i}' for i in range(len(self.shape)))})"
        )
        return jnp.vectorize(lambda *p: eval_jaxpr(jaxpr, constants, *p)[0], signature=signature)(*points)
