"""Space-filling designs: where to run a simulator. Both work under `jit`, and under `vmap` over keys."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxemu._inputs.checks import as_key
from jaxemu._inputs.joint import Inputs, InputsLike, as_inputs, as_size, from_scores
from jaxemu._inputs.quasi import latin_levels, sobol_net
from jaxemu._staging.tracing import float_type
from jaxemu._types import Key
from jaxemu_kernels.staging import kernel

__all__ = ["latin_hypercube", "sobol"]


def latin_hypercube(key: Key, inputs: InputsLike, *, num: int) -> jax.Array:
    """`(num, d)` points with one in each of `num` equally likely slices of every input.

    `inputs` is an `Inputs`, or anything that it takes. The slices of dependent inputs are paired as their copula
    asks, and a category or a discrete value gets its share of the points.

    >>> import jax, jaxemu as je
    >>> from scipy import stats
    >>> je.designs.latin_hypercube(jax.random.key(0), [stats.norm(), stats.gamma(2.0)], num=5).shape
    (5, 2)
    """
    laws = as_inputs(inputs)
    return _to_inputs(laws, latin_levels(as_key(key), as_size(num, laws), laws.dimension))


def sobol(key: Key, inputs: InputsLike, *, num: int) -> jax.Array:
    """The first `num` points of a Sobol' sequence under a random digital shift, `(num, d)`.

    The points are most even when `num` is a power of two. `inputs` is as for `latin_hypercube`.
    """
    laws = as_inputs(inputs)
    digits = jax.device_put(sobol_net(as_size(num, laws), laws.dimension, bits=32))
    return _to_inputs(laws, _shifted_levels(as_key(key), digits))


@kernel()
def _shifted_levels(key: jax.Array, digits: jax.Array) -> jax.Array:
    shift = jax.random.bits(key, (1, digits.shape[1]), jnp.uint32)
    return ((digits ^ shift).astype(float_type()) + 0.5) / 2.0**32


@kernel()
def _to_inputs(inputs: Inputs, levels: jax.Array) -> jax.Array:
    eps = jnp.finfo(levels.dtype).eps
    levels = jnp.clip(levels, eps, 1 - eps)
    if inputs.copula is not None:
        # Each input keeps its own levels, in the order of a dependent sample (Stein 1987, section 5).
        ranks = jnp.argsort(jnp.argsort(inputs.copula.scores(ndtri(levels)), axis=0), axis=0)
        levels = jnp.take_along_axis(jnp.sort(levels, axis=0), ranks, axis=0)
    return from_scores(inputs, ndtri(levels), levels=levels)
