"""What a traced program holds at any depth. Its text need not show the arrays that it has closed over."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _inner(equation: Any) -> list[Any]:
    """The programs that an equation calls."""
    values = [v for value in equation.params.values() for v in (value if type(value) is tuple else [value])]
    return [value for value in values if hasattr(value, "eqns")]


def equations(jaxpr: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """Those of a program and of all that it calls, each once."""
    seen = set() if seen is None else seen
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner(equation):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from equations(inner, seen)


def inner_constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that are written into a program's equations, or that the programs it calls close over."""
    for equation in equations(jaxpr):
        yield from (atom.val for atom in equation.invars if hasattr(atom, "val") and atom.aval.shape)
        for inner in _inner(equation):
            yield from getattr(inner, "consts", ())


def as_bytes(constant: Any) -> bytes:
    """The contents of an array of numbers or of random keys."""
    is_key = isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
