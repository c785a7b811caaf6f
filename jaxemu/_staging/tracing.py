"""Arrays whose values are known, which stay in NumPy and compile nothing, and arrays that JAX is tracing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxemu._errors import InputError

Data = np.ndarray | jax.Array


def float_type() -> np.dtype:
    """The type that models compute in: float64 if JAX has it switched on, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def to_device(value: Any) -> jax.Array:
    """`value` as a JAX array of the working type."""
    if isinstance(value, jax.Array):
        return value.astype(float_type())
    if is_traced(value):
        return jnp.asarray(value, float_type())
    return jax.device_put(np.asarray(value, float_type()))


def is_traced(*trees: object, results: bool = False) -> bool:
    """Whether any leaf's value is unknown because a JAX transformation is tracing it.

    With `results`, whether anything computed from them will be: under `jit` that holds even for constants.
    """
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees)):
        return True
    return results and isinstance(jax.lax.iota(np.int32, 1), Tracer)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if anything in `trees` is traced, else NumPy, which compiles nothing."""
    return jnp if is_traced(trees) else np


def on_host(tree: Any) -> Any:
    """`tree` with NumPy arrays in place of the JAX arrays whose values are known."""
    if not is_traced(tree):
        return jax.device_get(tree)  # The copies are started together.
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, Tracer) else jax.device_get(leaf), tree)


def need_sizes(function: str, **sizes: Any) -> None:
    """Under a trace, refuse a size that is still to be chosen from the data (`None` or `"auto"`)."""
    missing = [name for name, size in sizes.items() if size is None or (type(size) is str and size == "auto")]
    if missing:
        raise InputError(
            f"{function} cannot choose from the data under jit, vmap or grad: "
            f"give {', '.join(f'{name}=' for name in missing)} (the report of an ordinary fit shows its choice)"
        )
