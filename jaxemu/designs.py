"""Space-filling designs: where to run a simulator. Both work under `jit`, and under `vmap` over keys."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxemu._errors import check_limit
from jaxemu._inputs.checks import as_count, as_key
from jaxemu._inputs.marginals import InputLaw, as_inputs
from jaxemu._inputs.quasi import sobol_net
from jaxemu._staging.tracing import float_type, to_device
from jaxemu_kernels.geometry.interpolation import cubic
from jaxemu_kernels.staging import kernel

__all__ = ["latin_hypercube", "sobol"]

_MAX_VALUES = 2**30


def latin_hypercube(key: Any, inputs: Any, *, num: int) -> jax.Array:
    """`(num, d)` points with one in each of `num` equally likely slices of every input.

    `inputs` is a sequence of TFP or frozen `scipy.stats` distributions, or a `domains.Box`.

    >>> import jax, jaxemu as je
    >>> from scipy import stats
    >>> je.designs.latin_hypercube(jax.random.key(0), [stats.norm(), stats.gamma(2.0)], num=5).shape
    (5, 2)
    """
    laws, num = _read(inputs, num)
    return _to_inputs(_latin_levels(as_key(key), num, len(laws)), laws)


def sobol(key: Any, inputs: Any, *, num: int) -> jax.Array:
    """The first `num` points of a Sobol' sequence under a random digital shift, `(num, d)`.

    The points are most even when `num` is a power of two. `inputs` is as for `latin_hypercube`.
    """
    laws, num = _read(inputs, num)
    digits = jax.device_put(sobol_net(num, len(laws), bits=32))
    return _to_inputs(_shifted_levels(as_key(key), digits), laws)


def _read(inputs: Any, num: Any) -> tuple[list[InputLaw], int]:
    laws, num = as_inputs(inputs), as_count(num, "num")
    check_limit(num * len(laws), _MAX_VALUES, "num times the number of inputs", "make the design in parts")
    return laws, num


@kernel()
def _shifted_levels(key: jax.Array, digits: jax.Array) -> jax.Array:
    shift = jax.random.bits(key, (1, digits.shape[1]), jnp.uint32)
    return ((digits ^ shift).astype(float_type()) + 0.5) / 2.0**32


@kernel("num", "dimension")
def _latin_levels(key: jax.Array, num: int, dimension: int) -> jax.Array:
    order, offset = jax.random.uniform(key, (2, num, dimension), float_type())
    return (jnp.argsort(order, axis=0).astype(offset.dtype) + offset) / num


def _to_inputs(levels: jax.Array, laws: list[InputLaw]) -> jax.Array:
    def parameters(law: InputLaw) -> tuple[Any, ...]:
        return law.shapes if law.at_scores is None else (*law.table, *law.support)

    arrays = [tuple(map(to_device, (law.origin, law.scale, *parameters(law)))) for law in laws]
    return _quantiles(levels, arrays, tuple(law.family for law in laws))


@kernel("families")
def _quantiles(
    levels: jax.Array, arrays: list[tuple[jax.Array, ...]], families: tuple[str, ...]
) -> jax.Array:
    eps = jnp.finfo(levels.dtype).eps
    levels = jnp.clip(levels, eps, 1 - eps)
    scores, columns = ndtri(levels), []
    for i, (family, (origin, scale, *rest)) in enumerate(zip(families, arrays, strict=True)):
        if family == "uniform":
            standard = 2 * levels[:, i] - 1
        elif family == "normal":
            standard = scores[:, i]
        elif family == "lognormal":
            standard = jnp.exp(rest[0] * scores[:, i])
        else:
            standard = jnp.clip(cubic(scores[:, i], *rest[:3]), rest[3], rest[4])
        columns.append(origin + scale * standard)
    return jnp.stack(columns, axis=1)
